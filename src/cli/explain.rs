//! `backsource explain`

use std::path::PathBuf;

use http::{HeaderMap, HeaderName, HeaderValue};
use serde_json::Value;

use super::{Failure, load, say, text};
use crate::bucket::{self, Snapshot};
use crate::config::{ConfigSource, Document, Overrides};

const EXAMPLES: &str = "Examples:
  backsource explain --config config.json /video/intro.mp4
  backsource explain --config config.json 'http://cdn.example.com/video/a.m3u8?lang=en' -H 'x-team: red'";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Arguments {
    /// The config file
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// A URL, or just its path
    url: String,
    /// A header that the client sends
    #[arg(short = 'H', long = "header", value_name = "NAME: VALUE")]
    headers: Vec<String>,
    /// Report as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: Arguments) -> Result<(), Failure> {
    let config = load(&ConfigSource {
        document: Document::File(arguments.config),
        overrides: Overrides::default(),
    })?;
    let headers: Option<HeaderMap> = arguments.headers.iter().map(|line| header(line)).collect();
    let headers = headers.ok_or_else(|| Failure::input("-H takes a header as \"NAME: VALUE\""))?;
    let snapshot = Snapshot::offline(config);
    let report = bucket::explain(&snapshot, &arguments.url, &headers).map_err(Failure::input)?;
    if arguments.json {
        say(format_args!("{report:#}"));
    } else {
        print(&report);
    }
    Ok(())
}

fn header(line: &str) -> Option<(HeaderName, HeaderValue)> {
    let (name, value) = line.split_once(':')?;
    Some((name.trim().parse().ok()?, value.trim().parse().ok()?))
}

fn print(report: &Value) {
    let row = |label: &str, text: String| say(format_args!("{label:<9}{text}"));
    let items = |name: &str| report[name].as_array().into_iter().flatten();
    row("bucket", text(&report["bucket"]));
    row("key", text(&report["key"]));
    match report["rule"].as_str() {
        Some(id) => row(
            "rule",
            format!(
                "{id} (prefix {}, {} mode)",
                report["prefix"],
                text(&report["mode"])
            ),
        ),
        None => row("rule", "none".into()),
    }
    row("result", text(&report["result"]));
    if let Some(url) = report["backing"].as_str() {
        row("backing", format!("{url}, asked first"));
    }
    for origin in items("origins") {
        row(&text(&origin["role"]), text(&origin["url"]));
    }
    for header in items("headers") {
        let name = text(&header["name"]);
        let reason = text(&header["reason"]);
        match header.get("value") {
            Some(value) => row("sent", format!("{name}: {}  ({reason})", text(value))),
            None => row("dropped", format!("{name}  ({reason})")),
        }
    }
    if let Some(lifetime) = report.get("lifetime") {
        row("lifetime", text(&lifetime["found"]));
        row("404, 410", text(&lifetime["missing"]));
        row(
            "stale",
            format!(
                "while the origins fail: {}",
                text(&lifetime["staleIfError"])
            ),
        );
    }
}
