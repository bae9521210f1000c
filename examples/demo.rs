//! Two masters and a slave with the proxy before them, all on loopback: a miss, a hit and a
//! failover.

use std::error::Error;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::{Child, Command, ExitCode, Stdio};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

/// Answers every request with its name, or with 503 once it is failing.
struct Origin {
    url: String,
    failing: Arc<AtomicBool>,
}

impl Origin {
    fn start(name: &'static str) -> io::Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let origin = Self {
            url: format!("http://{}", listener.local_addr()?),
            failing: Arc::default(),
        };
        let failing = origin.failing.clone();
        std::thread::spawn(move || {
            for mut client in listener.incoming().flatten() {
                BufReader::new(&client)
                    .lines()
                    .map_while(Result::ok)
                    .find(String::is_empty);
                let status = if failing.load(Relaxed) {
                    "503 Service Unavailable"
                } else {
                    "200 OK"
                };
                let length = name.len();
                let _ = write!(
                    client,
                    "HTTP/1.1 {status}\r\ncontent-length: {length}\r\nconnection: close\r\n\r\n{name}"
                );
            }
        });
        println!("{name:<9} {}", origin.url);
        Ok(origin)
    }
}

struct Proxy(Child, SocketAddr);

impl Proxy {
    /// Runs this very program again, as `backsource serve`.
    fn start([a, b, slave]: [&Origin; 3]) -> Result<Self, Box<dyn Error>> {
        let mut child = Command::new(std::env::current_exe()?)
            .args([
                "serve",
                "--origin",
                &a.url,
                "--origin",
                &b.url,
                "--slave",
                &slave.url,
                "--disk-size",
                "0",
            ])
            .args(["--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0"])
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .spawn()?;
        let mut banner = BufReader::new(child.stderr.take().ok_or("no standard error")?)
            .lines()
            .map_while(Result::ok);
        let address =
            banner.find_map(|line| line.split_once("listening on http://")?.1.parse().ok());
        let proxy = Self(child, address.ok_or("the proxy did not start")?);
        println!("proxy     http://{}\n", proxy.1);
        Ok(proxy)
    }

    /// Shows who answers `path`, which should be `expected`.
    fn show(&self, path: &str, expected: &str) -> Result<(), Box<dyn Error>> {
        let mut socket = TcpStream::connect(self.1)?;
        let mut response = String::new();
        write!(
            socket,
            "GET {path} HTTP/1.1\r\nhost: localhost\r\nconnection: close\r\n\r\n"
        )?;
        socket.read_to_string(&mut response)?;
        let (head, body) = response.split_once("\r\n\r\n").ok_or("no response")?;
        let status = head
            .lines()
            .find_map(|line| line.strip_prefix("cache-status: "))
            .unwrap_or_default();
        println!("  GET {path}  from {body:<9} Cache-Status: {status}");
        if body == expected {
            Ok(())
        } else {
            Err(format!("expected {expected} to answer").into())
        }
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

fn main() -> Result<ExitCode, Box<dyn Error>> {
    if std::env::args().nth(1).as_deref() == Some("serve") {
        return Ok(backsource::run(std::env::args_os()));
    }
    let a = Origin::start("master A")?;
    let b = Origin::start("master B")?;
    let slave = Origin::start("slave")?;
    let proxy = Proxy::start([&a, &b, &slave])?;
    println!("A miss is fetched from the masters, in turn:");
    proxy.show("/1.txt", "master A")?;
    proxy.show("/2.txt", "master B")?;
    println!("A hit needs no origin:");
    proxy.show("/1.txt", "master A")?;
    println!("Master A answers 503, so the request fails over:");
    a.failing.store(true, Relaxed);
    proxy.show("/3.txt", "master B")?;
    println!("Both masters answer 503, so the slave steps in:");
    b.failing.store(true, Relaxed);
    proxy.show("/4.txt", "slave")?;
    Ok(ExitCode::SUCCESS)
}
