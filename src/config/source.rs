//! Loads the configuration from a file or from command-line flags.

use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use super::{Config, Overrides, parse, shape};
use crate::origin::OriginUrl;
use crate::parsing::InputError;
use crate::parsing::file;
use crate::parsing::{self, JsonNode, Problem, Report};
use crate::registry::{Mount, protocols};

/// The inputs that the configuration is built from. The node retains them so that a reload can read
/// them again.
pub struct ConfigSource {
    pub document: ConfigInput,
    pub overrides: Overrides,
}

/// The main input of the configuration: a config file, or flags that replace one.
pub enum ConfigInput {
    File(PathBuf),
    /// No config file is used. Instead, `--origin` and `--slave` give one site to mirror with
    /// default settings, `--registry` gives registries to mirror, or both.
    Flags {
        masters: Vec<String>,
        slaves: Vec<String>,
        registries: Vec<RegistryFlag>,
    },
}

/// One parsed `--registry [NAME:]PROTOCOL=URL` flag.
#[derive(Clone)]
pub struct RegistryFlag {
    name: String,
    protocol: String,
    url: String,
    /// Whether the flag had an explicit `NAME:`. Only then may a repeated name add another origin
    /// to the same registry. Otherwise a public and a private registry of the same protocol could
    /// be load-balanced by accident.
    has_explicit_name: bool,
}

impl std::str::FromStr for RegistryFlag {
    type Err = InputError;

    fn from_str(text: &str) -> Result<Self, InputError> {
        let (label, url) = text.split_once('=').ok_or("expected [NAME:]PROTOCOL=URL")?;
        let (name, protocol) = label.split_once(':').unwrap_or((label, label));
        let info = protocols::named(protocol);
        let url = url.trim_start_matches(info.map_or("", |info| info.url_prefix));
        let is_named_for_host = label == protocol
            && info.is_some_and(|info| matches!(info.mount, Mount::Shared { .. }));
        let host = OriginUrl::parse(url).ok().map(|url| url.host().to_owned());
        // Registries that share a mount point are named after their host by default, so two such
        // flags make two registries instead of two masters of one registry.
        let name = host.filter(|_| is_named_for_host).unwrap_or(name.into());
        Ok(Self {
            name,
            protocol: protocol.into(),
            url: url.into(),
            has_explicit_name: label.contains(':'),
        })
    }
}

impl ConfigSource {
    /// Reads and validates the configuration. Returns it with any warnings, or returns all errors
    /// and warnings if it is invalid.
    pub fn load(&self) -> Result<(Config, Vec<Problem>), Vec<Problem>> {
        let (value, folder) = match &self.document {
            ConfigInput::Flags {
                masters,
                slaves,
                registries,
            } => (
                config_from_flags(masters, slaves, registries),
                Path::new(""),
            ),
            ConfigInput::File(path) => (
                file::read(path).and_then(|bytes| parsing::parse_json(&bytes)),
                path.parent().unwrap_or(Path::new("")),
            ),
        };
        let value = value.map_err(|message| {
            vec![Problem {
                fatal: true,
                path: String::new(),
                message: message.into(),
            }]
        })?;
        let report = Report::default();
        let config = parse::config(
            &JsonNode::root(&value, shape::CONFIG, &report),
            folder,
            &self.overrides,
        );
        report.finish(config)
    }

    /// Formats a config error or warning as one line that names the file or flag it came from.
    pub fn describe(&self, problem: &Problem) -> String {
        let severity = if problem.fatal { "error" } else { "warning" };
        match &self.document {
            ConfigInput::File(path) => format!("{severity}: {}: {problem}", path.display()),
            ConfigInput::Flags { .. } => {
                let flag = match problem.path.as_str() {
                    path if path.starts_with("registries.") => {
                        return format!(
                            "{severity}: --registry {}",
                            problem.to_string().trim_start_matches("registries.")
                        );
                    }
                    path if path.contains(".master") => "--origin",
                    path if path.contains(".slave") => "--slave",
                    path => path,
                };
                format!("{severity}: {flag} {}", problem.message)
            }
        }
    }
}

/// Builds the JSON config that is equivalent to the `--origin`, `--slave` and `--registry` flags.
fn config_from_flags(
    masters: &[String],
    slaves: &[String],
    registries: &[RegistryFlag],
) -> Result<Value, InputError> {
    let mut config = if masters.is_empty() {
        json!({})
    } else {
        site(masters, slaves)
    };
    for RegistryFlag {
        name,
        protocol,
        url,
        has_explicit_name: is_name_stated,
    } in registries
    {
        let entry = &mut config["registries"][name];
        if !entry.is_null() && !is_name_stated {
            return Err(format!(
                "--registry names {name:?} twice; write NAME:{protocol}=URL, with two names for two registries, or one for two masters"
            ).into());
        }
        if entry.is_null() {
            *entry = json!({"protocol": protocol, "url": []});
        }
        if entry["protocol"] != *protocol {
            return Err(format!("--registry gives {name:?} two protocols").into());
        }
        if let Some(urls) = entry["url"].as_array_mut() {
            urls.push(url.as_str().into());
        }
    }
    Ok(config)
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
        "origin": {"gzip": true, "errorPages": true, "cors": true}
    }]})
}
