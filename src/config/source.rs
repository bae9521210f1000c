//! Where a configuration comes from: a file or the command line, and the flags that override it.

use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use super::{Config, Overrides, parse, shape};
use crate::document::file;
use crate::document::{self, Node, Problem, Report};

/// Kept, so that a reload can read it again.
pub struct ConfigSource {
    pub document: Document,
    pub overrides: Overrides,
}

pub enum Document {
    File(PathBuf),
    /// One site, mirrored with the settings that most sites need.
    Site {
        masters: Vec<String>,
        slaves: Vec<String>,
    },
}

impl ConfigSource {
    /// The configuration with its warnings, or all its problems.
    pub fn load(&self) -> Result<(Config, Vec<Problem>), Vec<Problem>> {
        let (value, folder) = match &self.document {
            Document::Site { masters, slaves } => (Ok(site(masters, slaves)), Path::new("")),
            Document::File(path) => (
                file::read(path).and_then(|bytes| document::parse_json(&bytes)),
                path.parent().unwrap_or(Path::new("")),
            ),
        };
        let value = value.map_err(|message| {
            vec![Problem {
                fatal: true,
                path: String::new(),
                message,
            }]
        })?;
        let report = Report::default();
        let config = parse::config(
            &Node::root(&value, shape::CONFIG, &report),
            folder,
            &self.overrides,
        );
        report.conclude(config)
    }

    /// A problem as one line, with the file or the flag that it is in.
    pub fn describe(&self, problem: &Problem) -> String {
        let severity = if problem.fatal { "error" } else { "warning" };
        match &self.document {
            Document::File(path) => format!("{severity}: {}: {problem}", path.display()),
            Document::Site { .. } => {
                let flag = match problem.path.as_str() {
                    path if path.contains(".master") => "--origin",
                    path if path.contains(".slave") => "--slave",
                    path => path,
                };
                format!("{severity}: {flag} {}", problem.message)
            }
        }
    }
}

fn site(masters: &[String], slaves: &[String]) -> Value {
    json!({"rules": [{
        "id": "origin",
        "redirect": {
            "publicSource": {"sourceEndpoint": {"master": masters, "slave": slaves}},
            "retryConditions": ["5XX"],
            "passQueryString": true,
            "mirrorFollowRedirect": true,
            "mirrorAllowHttpMethod": ["GET", "HEAD"],
            "mirrorHttpHeader": {"pass": ["accept"]}
        },
        "origin": {"gzip": true, "errorPages": true}
    }]})
}
