//! Prometheus's text format.

use std::fmt::Write;

/// The text of one scrape. Gauges are read as it is made, so that none outlives what it describes.
pub struct Scrape {
    text: String,
    described: &'static str,
}

impl Scrape {
    pub(super) fn beginning_with(text: String) -> Self {
        Self {
            text,
            described: "",
        }
    }

    /// The samples of one name must follow each other. A name that ends in `_total` makes a
    /// counter.
    pub fn gauge(&mut self, name: &'static str, help: &str, labels: &[(&str, &str)], value: f64) {
        self.declare(
            name,
            help,
            if name.ends_with("_total") {
                "counter"
            } else {
                "gauge"
            },
        );
        self.sample(name, labels, value);
    }

    pub(super) fn declare(&mut self, name: &'static str, help: &str, kind: &str) {
        if std::mem::replace(&mut self.described, name) != name {
            let _ = writeln!(self.text, "# HELP {name} {help}\n# TYPE {name} {kind}");
        }
    }

    pub(super) fn sample(&mut self, name: &str, labels: &[(&str, &str)], value: f64) {
        let escape = |text: &str| {
            text.replace('\\', "\\\\")
                .replace('"', "\\\"")
                .replace('\n', "\\n")
        };
        let labels: Vec<_> = labels
            .iter()
            .map(|(label, value)| format!("{label}=\"{}\"", escape(value)))
            .collect();
        let labels = if labels.is_empty() {
            String::new()
        } else {
            format!("{{{}}}", labels.join(","))
        };
        let _ = writeln!(self.text, "{name}{labels} {value}");
    }

    pub fn finish(self) -> String {
        self.text
    }
}
