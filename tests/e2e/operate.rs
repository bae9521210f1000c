//! The commands that talk to running nodes, and the TLS listener.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use crate::kit::*;
use crate::storage::{content, generating};

fn command(nodes: &[&Proxy], line: &str) -> (i32, String, String) {
    let admins: Vec<_> = nodes
        .iter()
        .map(|node| format!("--admin=http://{}", node.admin_address))
        .collect();
    run(
        &nodes[0].path(""),
        &line
            .split(' ')
            .chain(admins.iter().map(String::as_str))
            .collect::<Vec<_>>(),
    )
}

fn report(nodes: &[&Proxy], line: &str) -> Value {
    serde_json::from_str(&command(nodes, &format!("{line} --json")).1).unwrap()
}

#[test]
fn warm_ls_status_and_purge_across_a_fleet() {
    let origin = Origin::start();
    origin.serve(|request| match request.target.as_str() {
        "/gone" => status(404),
        "/private" => ok("x").with("cache-control: no-store"),
        _ => ok(data(1, 2 * MIB)),
    });
    let nodes = [(); 2].map(|()| Proxy::start(json!({"rules": [rule(&[&origin], json!({}))]})));
    let fleet = nodes.each_ref();
    nodes[0].write(
        "list.txt",
        "\u{feff}# videos\r\nv/a b+c\r\n\r\nhttp://cdn.example.com/v/%1B%5B2J\r\n/w\r\ngone\r\nprivate\r\n",
    );
    let (status, output, _) = command(&fleet, "warm list.txt");
    assert!(
        status == 1
            && output.contains("gone: ")
            && output.contains("404")
            && output.ends_with("warmed 3 of 5 (6.0 MiB)\n"),
        "{output}"
    );
    assert!(nodes.iter().all(|node| node.get("/v/a%20b+c").is_hit()));
    let listing = command(&fleet[..1], "ls v/").1;
    assert!(
        listing.lines().count() == 2
            && listing.contains("2.0 MiB  copy     v/a b+c")
            && !listing.contains('\u{1b}'),
        "{listing}"
    );
    assert!(
        command(&fleet, "status")
            .1
            .contains(&format!("master  up   {}", origin.url()))
    );
    assert_eq!(report(&fleet, "status")[1]["disk"]["objects"], 3);
    assert_eq!(
        command(&fleet, "purge --prefix v/")
            .1
            .matches("purged 2")
            .count(),
        2
    );
    assert_eq!(report(&fleet[1..], "ls")["objects"][0]["key"], "w");
    assert_eq!(report(&fleet[1..], "purge w --soft")["purged"], 1);
}

#[test]
fn a_node_that_fails_is_named_and_the_others_are_still_asked() {
    let (_origin, open) = generating(json!({}));
    let (_other, mut locked) = generating(json!({"admin": {"token": "hunter2"}}));
    open.get("/1/5").status(200);
    let (status, output, error) = command(&[&locked, &open], "purge 1/5");
    assert!(
        status == 1
            && output.contains("purged 1")
            && error.contains(&format!("{}: the admin token", locked.admin_address)),
        "{error}"
    );
    assert_eq!(command(&[&locked], "status --token hunter2").0, 0);
    assert!(
        command(&[&open], "ls --bucket none")
            .2
            .contains("there is no bucket \"none\"; there are: default")
    );
    assert!(
        command(&[locked.stop()], "status")
            .2
            .contains("cannot be reached")
    );
}

#[test]
fn objects_are_paged_and_a_url_is_explained() {
    let (origin, proxy) = generating(json!({}));
    for seed in 1..=5 {
        proxy.get(&format!("/{seed}/10")).status(200);
    }
    let get = |target: &str| {
        proxy
            .admin(&format!("GET /api/{target}"), Value::Null)
            .status(200)
            .json()
    };
    let first = get("objects?limit=3");
    let second = get(&format!(
        "objects?limit=3&after={}",
        first["next"].as_str().unwrap()
    ));
    assert_eq!(
        (
            &first["objects"][2]["key"],
            &second["objects"][0]["key"],
            &second["next"]
        ),
        (&json!("3/10"), &json!("4/10"), &Value::Null)
    );
    assert_eq!(
        get("explain?url=%2Fa%252fb")["origins"][0]["url"],
        format!("{}/a%2fb", origin.url())
    );
}

#[test]
fn every_command_has_examples_and_there_are_completions_and_a_schema() {
    let output = |arguments: &[&str]| run(std::path::Path::new("/"), arguments).1;
    for command in [
        "serve",
        "check",
        "explain",
        "status",
        "ls",
        "purge",
        "warm",
        "completions",
        "schema",
    ] {
        assert!(
            output(&[command, "--help"]).contains(&format!("backsource {command}"))
                && output(&[command, "--help"]).contains("Example"),
            "{command}"
        );
    }
    assert!(
        ["bash", "zsh", "fish"]
            .iter()
            .all(|shell| output(&["completions", shell]).contains("memory-size"))
    );
    assert_eq!(
        serde_json::from_str::<Value>(&output(&["schema"])).unwrap()["properties"]["memorySize"]["default"],
        "256MiB"
    );
}

#[test]
fn tls_serves_http1_and_http2_and_reloads_and_a_renewal_drop_no_request() {
    let authority = Authority::new();
    let (_origin, mut proxy) = generating(json!({}));
    let install = |proxy: &Proxy| {
        let (certificate, key) = authority.issue("localhost");
        proxy.write("cert.pem", &certificate);
        proxy.write("key.pem", key);
    };
    install(&proxy);
    proxy
        .amend(
            json!({"tls": {"listen": "127.0.0.1:0", "certFile": "cert.pem", "keyFile": "key.pem"}}),
        )
        .restart();
    let address = proxy.announced("with TLS");
    let done = AtomicBool::new(false);
    let keys = ["/1/100", "/2/100000", "/3/1500000"];
    let first = authority.connect(address, "h2", &[]).0;
    std::thread::scope(|scope| {
        for protocol in ["h2", "http/1.1"] {
            let authority = &authority;
            let done = &done;
            scope.spawn(move || {
                for _ in (0..10_000).take_while(|_| !done.load(Relaxed)) {
                    assert!(
                        authority.connect(address, protocol, &keys).1
                            == keys.map(|key| (200, content(key)))
                    );
                }
            });
        }
        for _ in 0..100 {
            proxy.reload();
        }
        install(&proxy);
        until("the renewed certificate is served", || {
            authority.connect(address, "h2", &[]).0 != first
        });
        done.store(true, Relaxed);
    });
    proxy.write("key.pem", authority.issue("localhost").1);
    assert!(
        proxy
            .admin("POST /api/reload", json!({}))
            .status(400)
            .text()
            .contains("do not make a pair")
    );
    assert_eq!(
        authority.connect(address, "http/1.1", &keys[..1]).1[0].0,
        200
    );
}
