//! `backsource warm`

use std::io::Read;
use std::path::{Path, PathBuf};

use futures_util::{StreamExt, stream};
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::{Value, json};

use super::admin::{self, Fleet, items, size};
use super::{Failure, printable, say, text, warm_prefix};
use crate::document;

#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  backsource warm keys.txt\n  echo http://cdn.example.com/video/intro.mp4 | backsource warm - --parallel 32\n  backsource warm --prefix datasets/"
)]
pub struct Arguments {
    /// Keys or URLs, one a line; - for standard input. A line that begins with / is a URL's path,
    /// one with # a comment
    #[arg(required_unless_present = "prefix", conflicts_with = "prefix")]
    file: Option<PathBuf>,
    /// Every key with this prefix in a private source or the backing bucket. With both, migrate
    /// them
    #[arg(long)]
    prefix: Option<String>,
    /// How many to fetch at a time
    #[arg(long, value_name = "COUNT", default_value_t = 8, value_parser = clap::value_parser!(u8).range(1..=48))]
    parallel: u8,
    #[command(flatten)]
    admin: admin::Options,
}

pub fn run(
    Arguments {
        file,
        prefix,
        parallel,
        admin,
    }: Arguments,
) -> Result<(), Failure> {
    let Some(file) = file else {
        return warm_prefix::run(&admin, &prefix.unwrap_or_default(), parallel.into());
    };
    let list = read(&file)
        .map_err(|reason| Failure::input(format_args!("{}: {reason}", file.display())))?;
    let targets: Vec<_> = list
        .split(['\n', '\r'])
        .map(str::trim)
        .filter(|line| !line.is_empty() && !line.starts_with('#'))
        .collect();
    admin.run(async |fleet| {
        // A node that is down, or refuses us, is said once and not for every line.
        fleet.ask_all("/api/status", None).await.1?;
        let style = ProgressStyle::with_template("{bar:30} {pos}/{len}  {msg}  {eta} left")
            .map_err(Failure::runtime)?;
        let bar = ProgressBar::new(targets.len() as u64).with_style(style);
        let warm_one = async |target: &&str| {
            (
                target.to_string(),
                warm(fleet, admin.bucket.as_deref(), target).await,
            )
        };
        let mut results = stream::iter(&targets)
            .map(warm_one)
            .buffer_unordered(parallel.into());
        let mut bytes = 0;
        let mut failed = Vec::new();
        while let Some((target, result)) = results.next().await {
            match result {
                Ok(size) => bytes += size,
                Err(error) => failed.push(json!({"target": target, "error": error})),
            }
            bar.set_message(format!("{}, {} failed", size(&bytes.into()), failed.len()));
            bar.inc(1);
        }
        bar.finish_and_clear();
        failed.sort_by_cached_key(|failure| text(&failure["target"]));
        let report =
            json!({"warmed": targets.len() - failed.len(), "bytes": bytes, "failed": failed});
        if admin.json {
            say(format_args!("{report:#}"));
        } else {
            for failure in failed.iter() {
                say(format_args!(
                    "failed  {}: {}",
                    text(&failure["target"]),
                    text(&failure["error"])
                ));
            }
            say(format_args!(
                "warmed {} of {} ({})",
                report["warmed"],
                targets.len(),
                size(&report["bytes"])
            ));
        }
        if failed.is_empty() {
            Ok(())
        } else {
            Err(Failure::Runtime(Vec::new()))
        }
    })
}

fn read(file: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    let read = if file == "-" {
        std::io::stdin().read_to_end(&mut bytes)
    } else {
        std::fs::File::open(file).and_then(|mut file| file.read_to_end(&mut bytes))
    };
    read.map_err(|error| format!("cannot be read: {error}"))?;
    document::decode(&bytes)
}

/// On every node in turn, so that with a backing bucket the later ones can spare the origin.
/// Returns the size.
async fn warm(fleet: &Fleet, bucket: Option<&str>, target: &str) -> Result<u64, String> {
    let is_url = ["/", "http://", "https://"]
        .iter()
        .any(|start| target.starts_with(start));
    let request = json!({"bucket": bucket, if is_url { "url" } else { "key" }: target});
    let mut answer = Value::Null;
    for node in &fleet.nodes {
        answer = fleet.ask(node, "/api/warm", Some(&request)).await?;
        if let Some(error) = items(&answer["failed"])
            .first()
            .and_then(|failure| failure["error"].as_str())
        {
            return Err(if fleet.nodes.len() > 1 {
                format!("{node}: {}", printable(error))
            } else {
                printable(error)
            });
        }
    }
    Ok(answer["bytes"].as_u64().unwrap_or_default())
}
