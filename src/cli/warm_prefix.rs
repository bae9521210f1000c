//! `backsource warm --prefix`: count what is missing, fetch it, and compare both sides.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use indicatif::{ProgressBar, ProgressStyle};
use serde::Deserialize;
use serde_json::{Value, json};

use super::admin::{Fleet, Options, items, size};
use super::{Failure, printable, say};
use crate::protocol::key::encode_component;

/// How long a backlog may fail to shrink, with an error, before it is no longer waited for.
const PATIENCE: Duration = Duration::from_secs(15);

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Page {
    goal: Goal,
    has_expiring_copies: bool,
    objects: Vec<Object>,
    next: Option<String>,
}

#[derive(Clone, Copy, Deserialize, PartialEq)]
#[serde(rename_all = "camelCase")]
enum Goal {
    Cache,
    Backing,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Object {
    key: String,
    size: u64,
    state: State,
    other_size: Option<u64>,
}

#[derive(Clone, Copy, Deserialize, PartialEq)]
#[serde(rename_all = "camelCase")]
enum State {
    Done,
    Missing,
    Differs,
    Extra,
}

#[derive(Default)]
struct Report {
    warmed: u64,
    bytes: u64,
    /// They were there already.
    skipped: u64,
    /// Why, by key.
    failed: BTreeMap<String, String>,
    differences: BTreeMap<String, String>,
    has_expiring_copies: bool,
}

/// The work on one node.
struct Job<'a> {
    fleet: &'a Fleet,
    node: &'a str,
    bucket: Option<&'a str>,
    prefix: &'a str,
    parallel: usize,
}

pub fn run(admin: &Options, prefix: &str, parallel: usize) -> Result<(), Failure> {
    admin.run(async |fleet| {
        let mut report = Report::default();
        for node in &fleet.nodes {
            let job = Job {
                fleet,
                node,
                bucket: admin.bucket.as_deref(),
                prefix,
                parallel,
            };
            // The nodes share their backing bucket, so one of them fills it for all.
            if job.run(&mut report).await.map_err(Failure::runtime)? == Goal::Backing {
                break;
            }
        }
        if admin.json {
            say(format_args!("{:#}", report.json()));
        } else {
            report.print();
        }
        if report.failed.is_empty() && report.differences.is_empty() {
            Ok(())
        } else {
            Err(Failure::Runtime(Vec::new()))
        }
    })
}

impl Object {
    fn is_due(&self) -> bool {
        matches!(self.state, State::Missing | State::Differs)
    }

    fn difference(&self, goal: Goal) -> Option<String> {
        Some(match (self.state, goal, self.other_size) {
            (State::Done, ..) => return None,
            (State::Extra, ..) => "it is in the backing bucket, and not at the source".into(),
            (_, Goal::Cache, _) => "it is not held; it may have changed, or been evicted".into(),
            (_, Goal::Backing, None) => "it is not in the backing bucket".into(),
            (_, Goal::Backing, Some(other)) if other == self.size => {
                "the source has another version than the backing bucket".into()
            }
            (_, Goal::Backing, Some(other)) => format!(
                "{} bytes at the source, {other} in the backing bucket",
                self.size
            ),
        })
    }
}

impl Job<'_> {
    /// An error ends the command, which can then be run again.
    async fn run(&self, report: &mut Report) -> Result<Goal, String> {
        let status = self.fleet.ask(self.node, "/api/status", None).await?;
        let capacity = |tier: &str| status[tier]["capacity"].as_u64().filter(|&bytes| bytes > 0);
        // What waits for the backing bucket must not be evicted before its turn.
        let most_waiting = capacity("disk").or(capacity("memory")).unwrap_or_default() / 4;

        let mut progress = Progress::new();
        let goal = self
            .each_page(async |page| {
                report.has_expiring_copies |= page.has_expiring_copies;
                for object in page.objects {
                    report.skipped += u64::from(object.state == State::Done);
                    if object.is_due() {
                        progress.expect(object.size);
                    }
                }
                Ok(())
            })
            .await?;

        let mut waiting = 0;
        let fetch_page = async |page: Page| {
            let mut batch = Vec::new();
            for object in page.objects.into_iter().filter(Object::is_due) {
                waiting += object.size;
                batch.push(object);
                if goal == Goal::Backing && waiting > most_waiting && batch.len() >= self.parallel {
                    self.fetch_all(goal, std::mem::take(&mut batch), report, &mut progress)
                        .await?;
                    self.await_backlog(&progress).await?;
                    waiting = 0;
                }
            }
            self.fetch_all(goal, batch, report, &mut progress).await
        };
        self.each_page(fetch_page).await?;
        if goal == Goal::Backing {
            self.await_backlog(&progress).await?;
        }

        progress.bar.set_message("comparing");
        let compare = async |page: Page| {
            for object in page.objects {
                if let Some(difference) = object.difference(goal)
                    && !report.failed.contains_key(&object.key)
                {
                    report.differences.insert(object.key, difference);
                }
            }
            Ok(())
        };
        self.each_page(compare).await
    }

    fn query(&self) -> String {
        let [bucket, prefix] = [self.bucket.unwrap_or_default(), self.prefix]
            .map(|text| encode_component(text.as_bytes()));
        format!("bucket={bucket}&prefix={prefix}")
    }

    async fn each_page(
        &self,
        mut visit: impl AsyncFnMut(Page) -> Result<(), String>,
    ) -> Result<Goal, String> {
        let mut after = String::new();
        loop {
            let target = format!("/api/inventory?{}&after={after}", self.query());
            let answer = self.fleet.ask(self.node, &target, None).await?;
            let mut page: Page = serde_json::from_value(answer)
                .map_err(|error| format!("{}: {error}", self.node))?;
            let goal = page.goal;
            let next = page.next.take();
            visit(page).await?;
            match next {
                Some(next) => after = encode_component(next.as_bytes()),
                None => return Ok(goal),
            }
        }
    }

    async fn fetch_all(
        &self,
        goal: Goal,
        objects: Vec<Object>,
        report: &mut Report,
        progress: &mut Progress,
    ) -> Result<(), String> {
        let fetch = async |object: Object| (self.fetch(goal, &object).await, object);
        let mut results = stream::iter(objects)
            .map(fetch)
            .buffer_unordered(self.parallel);
        while let Some((answer, object)) = results.next().await {
            progress.advance(object.size);
            let answer = answer?;
            match items(&answer["failed"]).first() {
                Some(failure) => {
                    let error = printable(failure["error"].as_str().unwrap_or_default());
                    report.failed.insert(object.key, error);
                }
                None => {
                    report.warmed += 1;
                    report.bytes += answer["bytes"].as_u64().unwrap_or_default();
                }
            }
        }
        Ok(())
    }

    async fn fetch(&self, goal: Goal, object: &Object) -> Result<Value, String> {
        let request =
            json!({"bucket": self.bucket, "key": object.key, "backing": goal == Goal::Backing});
        // A purge spares an upload, which the comparison then shows.
        if object.state == State::Differs {
            self.fleet
                .ask(self.node, "/api/purge", Some(&request))
                .await?;
        }
        self.fleet.ask(self.node, "/api/warm", Some(&request)).await
    }

    async fn await_backlog(&self, progress: &Progress) -> Result<(), String> {
        let target = format!("/api/backlog?{}", self.query());
        let mut least = u64::MAX;
        let mut last_progress = Instant::now();
        loop {
            let answer = self.fleet.ask(self.node, &target, None).await?;
            let backlog = answer["backlog"].as_u64().unwrap_or_default();
            match answer["error"].as_str() {
                _ if backlog == 0 => return Ok(()),
                Some(error) if backlog >= least && last_progress.elapsed() > PATIENCE => {
                    return Err(format!(
                        "{}: {backlog} objects stay queued for the backing bucket: {}",
                        self.node,
                        printable(error)
                    ));
                }
                Some(_) if backlog >= least => {}
                _ => last_progress = Instant::now(),
            }
            least = least.min(backlog);
            progress
                .bar
                .set_message(format!("{backlog} on their way to the backing bucket"));
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
    }
}

/// The bar goes by bytes, and its message by objects.
struct Progress {
    bar: ProgressBar,
    done: u64,
    due: u64,
}

impl Progress {
    fn new() -> Self {
        let template = "{bar:30} {binary_bytes}/{binary_total_bytes}  {msg}  {eta} left";
        let style = ProgressStyle::with_template(template).expect("the template is valid");
        Self {
            bar: ProgressBar::new(0).with_style(style),
            done: 0,
            due: 0,
        }
    }

    fn expect(&mut self, bytes: u64) {
        self.due += 1;
        self.bar.inc_length(bytes);
        self.show_objects();
    }

    fn advance(&mut self, bytes: u64) {
        self.done += 1;
        self.bar.inc(bytes);
        self.show_objects();
    }

    fn show_objects(&self) {
        self.bar
            .set_message(format!("{}/{} objects", self.done, self.due));
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}

impl Report {
    fn json(&self) -> Value {
        let list = |reasons: &BTreeMap<String, String>| {
            let entries = reasons
                .iter()
                .map(|(key, why)| json!({"target": key, "error": why}));
            entries.collect::<Value>()
        };
        json!({
            "warmed": self.warmed,
            "bytes": self.bytes,
            "skipped": self.skipped,
            "hasExpiringCopies": self.has_expiring_copies,
            "failed": list(&self.failed),
            "differences": list(&self.differences),
        })
    }

    fn print(&self) {
        for (word, reasons) in [("failed ", &self.failed), ("differs", &self.differences)] {
            for (key, why) in reasons {
                say(format_args!("{word} {}: {why}", printable(key)));
            }
        }
        say(format_args!(
            "warmed {} ({}), {} already there, {} failed, {} differ",
            self.warmed,
            size(&self.bytes.into()),
            self.skipped,
            self.failed.len(),
            self.differences.len()
        ));
        if self.has_expiring_copies {
            say(format_args!(
                "These copies expire. Before you empty the source, set \"ttl\": \"forever\" or remove its rule."
            ));
        }
    }
}
