//! Runs the backsource binary under test in a temporary directory.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Condvar, Mutex};

use rustix::process::{Pid, Signal, kill_process};

use super::{Client, PATIENCE, Response, Value, json, overlay, until};

/// A backsource process under test, with its config file and data directory.
pub struct Proxy {
    pub address: SocketAddr,
    pub admin_address: SocketAddr,
    /// The proxy's file descriptor limit (`ulimit -n`), applied at the next launch.
    pub descriptor_limit: Option<u64>,
    dir: tempfile::TempDir,
    environment: Vec<(String, String)>,
    child: Option<Child>,
    log: Arc<(Mutex<String>, Condvar)>,
}

/// Builds the command that runs the binary under test. Set `BACKSOURCE` to test another binary,
/// such as a released one.
fn command(dir: &Path, descriptors: Option<u64>) -> Command {
    let binary = std::env::var_os("BACKSOURCE").unwrap_or(env!("CARGO_BIN_EXE_backsource").into());
    let mut command = match descriptors {
        None => Command::new(binary),
        Some(limit) => {
            let mut shell = Command::new("/bin/sh");
            shell
                .arg("-c")
                .arg(format!("ulimit -n {limit} && exec \"$0\" \"$@\""))
                .arg(binary);
            shell
        }
    };
    command.current_dir(dir).env_clear().stdin(Stdio::null());
    command
}

/// Runs backsource until it exits. Returns its exit status, standard output and standard error.
pub fn run(dir: &Path, arguments: &[&str]) -> (i32, String, String) {
    let output = command(dir, None).args(arguments).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (
        output.status.code().unwrap(),
        text(output.stdout),
        text(output.stderr),
    )
}

impl Proxy {
    pub fn start(config: Value) -> Self {
        let mut proxy = Self::prepare(&[]);
        proxy.configure(config).launch();
        proxy
    }

    /// Creates the proxy's directory without starting it, so that a test can add files first.
    pub fn prepare(environment: &[(&str, &str)]) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let address = ([127, 0, 0, 1], 0).into();
        let environment = environment
            .iter()
            .map(|&(name, value)| (name.into(), value.into()))
            .collect();
        Self {
            address,
            admin_address: address,
            descriptor_limit: None,
            dir,
            environment,
            child: None,
            log: Arc::default(),
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.path("next"), content).unwrap();
        std::fs::rename(self.path("next"), self.path(name)).unwrap();
    }

    pub fn configure(&mut self, config: Value) -> &mut Self {
        let base = json!({"listen": "127.0.0.1:0", "admin": {"listen": "127.0.0.1:0"}, "dataDir": "data", "accessLog": "off"});
        self.write("config.json", overlay(base, config).to_string());
        self
    }

    /// Merges `extra` into the proxy's current config.
    pub fn amend(&mut self, extra: Value) -> &mut Self {
        let current =
            serde_json::from_slice(&std::fs::read(self.path("config.json")).unwrap()).unwrap();
        self.configure(overlay(current, extra))
    }

    pub fn launch(&mut self) {
        self.launch_with(&["serve", "--config", "config.json"]);
    }

    /// Starts the proxy. Returns true once it is serving, or false if it exits first.
    pub fn try_launch(&mut self) -> bool {
        self.spawn(&["serve", "--config", "config.json"]);
        until("it serves or ends", || {
            self.log().contains("  try  ")
                || self.child.as_mut().unwrap().try_wait().unwrap().is_some()
        });
        self.log().contains("  try  ")
    }

    pub fn launch_with(&mut self, arguments: &[&str]) {
        self.spawn(arguments);
        self.logs("  try  ");
        self.address = self.announced("listening on");
        self.admin_address = self.announced("admin on");
    }

    fn spawn(&mut self, arguments: &[&str]) {
        let stdout = std::fs::File::create(self.path("stdout")).unwrap();
        let mut command = command(self.dir.path(), self.descriptor_limit);
        let mut child = command
            .args(arguments)
            .envs(self.environment.clone())
            .stdout(stdout)
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        self.log = Arc::default();
        let stderr = child.stderr.take().unwrap();
        let log = self.log.clone();
        std::thread::spawn(move || {
            for line in BufReader::new(stderr).lines().map_while(Result::ok) {
                log.0.lock().unwrap().push_str(&format!("{line}\n"));
                log.1.notify_all();
            }
        });
        self.child = Some(child);
    }

    /// Returns the address on the line of the startup banner that contains `label`.
    pub fn announced(&self, label: &str) -> SocketAddr {
        self.log()
            .lines()
            .find(|line| line.contains(label))
            .unwrap()
            .split("://")
            .nth(1)
            .unwrap()
            .parse()
            .unwrap()
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    pub fn log(&self) -> String {
        self.log.0.lock().unwrap().clone()
    }

    /// Waits until the proxy's standard error contains `text`.
    #[track_caller]
    pub fn logs(&self, text: &str) {
        let waited = self
            .log
            .1
            .wait_timeout_while(self.log.0.lock().unwrap(), PATIENCE, |log| {
                !log.contains(text)
            })
            .unwrap()
            .1;
        assert!(!waited.timed_out(), "never logged {text:?}");
    }

    pub fn pid(&self) -> u32 {
        self.child.as_ref().unwrap().id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(self.child.as_ref().unwrap()), signal).unwrap();
    }

    pub fn exit_status(&mut self) -> ExitStatus {
        let mut status = None;
        until("the proxy exits", || {
            (
                status = self.child.as_mut().unwrap().try_wait().unwrap(),
                status.is_some(),
            )
                .1
        });
        self.child = None;
        status.unwrap()
    }

    pub fn stop(&mut self) -> &mut Self {
        self.signal(Signal::TERM);
        assert!(self.exit_status().success());
        self
    }

    pub fn kill(&mut self) -> &mut Self {
        self.signal(Signal::KILL);
        self.exit_status();
        self
    }

    pub fn restart(&mut self) {
        self.stop().launch();
    }

    pub fn reload(&self) {
        self.admin("POST /api/reload", json!({})).status(200);
    }

    pub fn connect(&self) -> Client {
        Client::connect(self.address).unwrap()
    }

    /// Sends a request, and returns the client without reading the response.
    pub fn ask(&self, line: &str, headers: &[&str]) -> Client {
        self.connect().send(line, headers, b"")
    }

    #[track_caller]
    pub fn get(&self, target: &str) -> Response {
        self.get_with(target, &[])
    }

    #[track_caller]
    pub fn get_with(&self, target: &str, headers: &[&str]) -> Response {
        self.ask(&format!("GET {target}"), headers).finish()
    }

    #[track_caller]
    pub fn range(&self, target: &str, range: std::ops::Range<usize>) -> Response {
        self.get_with(
            target,
            &[&format!("range: bytes={}-{}", range.start, range.end - 1)],
        )
    }

    #[track_caller]
    pub fn admin(&self, line: &str, body: Value) -> Response {
        let body = if body.is_null() {
            String::new()
        } else {
            body.to_string()
        };
        Client::connect(self.admin_address)
            .unwrap()
            .send(line, &[], body.as_bytes())
            .finish()
    }

    /// Purges through the admin API, and returns the number of entries removed.
    #[track_caller]
    pub fn purge(&self, request: Value) -> u64 {
        self.admin("POST /api/purge", request).status(200).json()["purged"]
            .as_u64()
            .unwrap()
    }

    pub fn status(&self) -> Value {
        self.admin("GET /api/status", Value::Null)
            .status(200)
            .json()
    }

    /// Returns the sum of the metric series that start with `backsource_` plus `name` and contain
    /// `labels`. Panics if there are none, so that a misspelt name is not mistaken for a count of
    /// 0.
    #[track_caller]
    pub fn metric(&self, name: &str, labels: &str) -> f64 {
        let text = self.admin("GET /metrics", Value::Null).text();
        let name = format!("backsource_{name}");
        let mut series = text
            .lines()
            .filter(|line| line.split(['{', ' ']).next() == Some(&name) && line.contains(labels))
            .peekable();
        assert!(
            series.peek().is_some(),
            "{name} has no series with {labels}"
        );
        series
            .map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap())
            .sum()
    }

    /// Returns the number of clients that are attached to origin fetches in progress.
    pub fn readers(&self) -> usize {
        let status = self.status();
        let fills = status["fills"].as_array().unwrap().iter();
        fills
            .map(|fill| fill["readers"].as_u64().unwrap() as usize)
            .sum()
    }

    #[track_caller]
    pub fn await_readers(&self, count: usize) {
        until("the clients wait for the fill", || self.readers() == count);
    }

    #[track_caller]
    pub fn await_fills(&self) {
        until("the fills have ended", || self.status()["fillCount"] == 0);
    }

    /// Waits until all origin fetches have ended and their results are committed to the index.
    pub fn settle(&self) {
        self.await_fills();
        self.settle_index();
    }

    /// Waits until everything fetched so far is committed to the index, without waiting for fetches
    /// in progress. It sends a dummy purge, which returns only after a commit.
    pub fn settle_index(&self) {
        self.purge(json!({"bucket": self.status()["buckets"][0]["name"], "key": "no such key"}));
    }

    /// Lists the files in a subdirectory of the data directory.
    pub fn files(&self, folder: &str) -> Vec<PathBuf> {
        let mut files: Vec<_> = std::fs::read_dir(self.path("data").join(folder))
            .unwrap()
            .map(|entry| entry.unwrap().path())
            .collect();
        files.sort();
        files
    }

    /// Returns the disk usage of the data directory, as `du` would. Skips files deleted during the
    /// scan.
    pub fn disk_usage(&self) -> u64 {
        let files = ["", "segments", "blobs"]
            .map(|folder| self.files(folder))
            .concat();
        let open: Vec<_> = files
            .iter()
            .filter_map(|path| path.metadata().ok().map(|metadata| (path, metadata)))
            .collect();
        open.iter()
            .filter(|(path, _)| path.exists())
            .map(|(_, metadata)| metadata.blocks() * 512)
            .sum()
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = (child.kill(), child.wait());
        }
        let log = self.log();
        if std::thread::panicking() {
            eprintln!("--- the proxy's log\n{log}");
        } else {
            assert!(!log.contains("panicked at src/"), "{log}");
        }
    }
}
