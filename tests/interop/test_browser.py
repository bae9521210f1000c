"""Headless Chromium on the status page and on a website. SCREENSHOTS names a folder to keep pictures in."""

import os
from urllib.parse import quote

import pytest
import s3
from kit import BINARY, free_port, rule, until
from playwright.sync_api import expect

MARKUP = '<img src=x onerror="document.title=1">'


@pytest.fixture
def page(browser):
    page, errors = browser.new_page(viewport={"width": 1180, "height": 900}), []
    page.on("pageerror", lambda error: errors.append(error))
    page.on("console", lambda message: "Content Security Policy" in message.text and errors.append(message.text))
    yield page
    page.close()
    assert not errors


def keep_pictures(page, name):
    for scheme in ["light", "dark"] if "SCREENSHOTS" in os.environ else []:
        page.emulate_media(color_scheme=scheme)
        page.screenshot(path=f"{os.environ['SCREENSHOTS']}/{name}-{scheme}.png", full_page=True)


@pytest.mark.parametrize("token", [None, "hunter2"])
def test_the_status_page_explains_searches_and_purges(page, nginx, proxy, token):
    nginx.start("location / { return 200 $uri; }")
    proxy.configure(rules=[rule(nginx.url)], admin={"token": token}).start()
    page.goto(proxy.admin_url)
    if token:
        for attempt in ["wrong", token]:
            page.get_by_label("Admin token").fill(attempt)
            page.get_by_role("button", name="Connect").click()
            if attempt != token:
                expect(page.get_by_text("That token is wrong.")).to_be_visible()
                keep_pictures(page, "locked")
    expect(page.get_by_text("The cache is empty.")).to_be_visible()
    keep_pictures(page, "empty")

    keys = [MARKUP, *(f"video/{number:02}" for number in range(30))]
    for key in keys * 2:
        assert proxy.get("/" + quote(key)).status == 200
    expect(page.locator("#ratio .figure")).to_have_text("50.0%")
    expect(page.locator("#requests polyline")).to_be_attached()
    page.get_by_role("button", name="Search").click()
    rows = page.locator("#objects td:first-child")
    expect(rows).to_have_text(keys[:25])
    expect(page.locator("img")).to_have_count(0)
    page.get_by_role("button", name="Next page").click()
    expect(rows).to_have_text(keys[25:])

    page.get_by_label("URL or path").fill(f"/{quote(MARKUP)}")
    page.get_by_role("button", name="Explain").click()
    for text in [MARKUP, f"{nginx.url}/%3Cimg"]:
        expect(page.locator("#explanation")).to_contain_text(text)

    page.get_by_label("Key prefix").fill("<")
    expect(rows).to_have_text([MARKUP])
    page.get_by_role("button", name="Purge", exact=True).click()
    expect(page.get_by_text("No key begins with that.")).to_be_visible()
    page.get_by_label("Key prefix").fill("video/1")
    expect(rows).to_have_count(10)
    page.on("dialog", lambda dialog: dialog.accept())
    page.get_by_role("button", name="Purge these").click()
    expect(page.get_by_text("Purged 10 objects.")).to_be_visible()
    hits = ["hit" in proxy.get("/" + quote(key)).getheader("cache-status") for key in [MARKUP, "video/10", "video/20"]]
    assert hits == [False, False, True] and page.title() == "backsource"

    proxy.stop()
    expect(page.get_by_text("The node does not answer.")).to_be_visible()


def test_the_status_page_opens_with_history_and_each_registrys_settings(page, nginx, proxy):
    nginx.start("location / { return 200 $uri; }")
    entries = {
        "docker.io": {"protocol": "oci", "url": nginx.url},
        "pypi": {"url": nginx.url},
        "apt": {"url": nginx.url},
    }
    proxy.configure(registries=entries).start()
    for _ in range(4):
        assert proxy.get("/apt/pool/sample.deb").status == 200
    until("a sample has them", lambda: proxy.admin("/api/history")["samples"][-1]["traffic"]["requests"] == 4)
    page.context.grant_permissions(["clipboard-read", "clipboard-write"])
    page.goto(proxy.admin_url)
    # No request has come since the page opened, so only the history can give the chart a scale.
    expect(page.locator("#saved svg text").first).to_contain_text("B/s")
    expect(page.locator("#registries tr", has_text="apt").locator("td.number")).to_have_text(["4", "75.0%", "48 B"])
    expect(page.locator("#clients")).to_contain_text(f'[host."{proxy.url}"]')
    keep_pictures(page, "registries")
    page.get_by_label("Client settings for").select_option("pypi")
    page.get_by_role("button", name="Copy").first.click()
    expect(page.get_by_role("button", name="Copied")).to_be_visible()
    assert f"index-url = {proxy.url}/pypi/simple/" in page.evaluate("navigator.clipboard.readText()")


def test_a_publishers_script_does_not_run_on_the_mirrors_origin(browser, nginx, proxy):
    script = "<script>document.documentElement.id = 'ran'</script>"
    (nginx.root / "logo.svg").write_text(f'<svg xmlns="http://www.w3.org/2000/svg" id="inert">{script}</svg>')
    nginx.start("types { image/svg+xml svg; }")
    proxy.configure(registries={"maven": {"url": nginx.url}}).start()
    page = browser.new_page()
    for url, state in [(nginx.url, "ran"), (f"{proxy.url}/maven", "inert")]:
        page.goto(f"{url}/logo.svg")
        assert page.evaluate("document.documentElement.id") == state
    assert page.evaluate("window.origin") == "null"
    page.close()


def test_a_synced_site_loads(page, store, tmp_path):
    pages = {
        "index.html": '<link rel=stylesheet href="style.css"><h1>Home</h1><a href="docs">Docs</a>',
        "style.css": "h1 { color: rgb(1, 2, 3) }",
        "docs/index.html": '<h1>Docs</h1><a href="../manual/">Old address</a>',
        "404.html": "<h1>Not here</h1>",
    }
    (tmp_path / "site/docs").mkdir(parents=True)
    for name, text in pages.items():
        (tmp_path / "site" / name).write_text(text)
    (store.folder / "website.xml").write_text("""
        <WebsiteConfiguration>
          <IndexDocument><Suffix>index.html</Suffix></IndexDocument>
          <ErrorDocument><Key>404.html</Key></ErrorDocument>
          <RoutingRules><RoutingRule>
            <Condition><KeyPrefixEquals>manual/</KeyPrefixEquals></Condition>
            <Redirect><ReplaceKeyPrefixWith>docs/</ReplaceKeyPrefixWith></Redirect>
          </RoutingRule></RoutingRules>
        </WebsiteConfiguration>""")
    store.amend(buckets={"site": {"website": "website.xml"}})
    s3.aws(store, "sync", tmp_path / "site", "s3://site")

    page.goto(f"{store.url}/site")
    expect(page.locator("h1")).to_have_css("color", "rgb(1, 2, 3)")
    for link in ["Docs", "Old address"]:
        with page.expect_navigation(url=f"{store.url}/site/docs/"):
            page.get_by_role("link", name=link).click()
        expect(page.locator("h1")).to_have_text("Docs")
    assert page.goto(f"{store.url}/site/none").status == 404
    expect(page.locator("h1")).to_have_text("Not here")


CORS_RULES = """
location /page { default_type text/html; return 200 "<title>page</title>"; }
location / {
    if ($request_method = OPTIONS) {
        add_header Access-Control-Allow-Origin $http_origin;
        add_header Access-Control-Allow-Headers x-app;
        return 204;
    }
    add_header Access-Control-Allow-Origin $http_origin always;
    add_header Access-Control-Expose-Headers Content-Range always;
}
location /closed { return 200 secret; }
"""
FETCH = """async ([url, headers]) => {
    try {
        const response = await fetch(url, {headers, cache: "no-store"});
        return [response.status, response.headers.get("content-range"), response.ok ? await response.text() : ""];
    } catch { return "blocked"; }
}"""


def test_a_page_can_fetch_through_the_node_what_it_can_fetch_directly(browser, nginx, proxy):
    (nginx.folder / "www/data.txt").write_text("0123456789")
    page_port = free_port()
    nginx.start(f"listen 127.0.0.1:{page_port}; {CORS_RULES}")
    addresses = ["--listen", f"127.0.0.1:{proxy.port}", "--admin-listen", f"127.0.0.1:{proxy.admin_port}"]
    proxy.spawn(BINARY, "serve", "--origin", nginx.url, "--data-dir", "data", *addresses)
    # A client that is not a browser fills the cache first.
    assert proxy.get("/data.txt").status == 200
    cases = [
        ("/data.txt", {}, [200, None, "0123456789"]),
        ("/data.txt", {"x-app": "1"}, [200, None, "0123456789"]),
        ("/data.txt", {"range": "bytes=2-4"}, [206, "bytes 2-4/10", "234"]),
        ("/missing", {}, [404, None, ""]),
        ("/data.txt", {"x-other": "1"}, "blocked"),
        ("/closed", {}, "blocked"),
    ]
    with browser.new_page() as page:
        page.goto(f"http://127.0.0.1:{page_port}/page")
        for path, headers, expected in cases * 2:
            results = [page.evaluate(FETCH, [server.url + path, headers]) for server in [nginx, proxy]]
            assert results == [expected, expected], (path, headers)
