//! Chromium, driven over its debugging pipe.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};

use serde_json::{Value, json};

use crate::harness::{Cluster, eventually, variable};

/// With these it talks to nobody but the page's server.
pub const FLAGS: &str = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync \
    --disable-background-networking --disable-component-update --no-proxy-server \
    --enable-logging=stderr";

/// One tab.
pub struct Browser {
    process: Child,
    commands: ChildStdin,
    replies: BufReader<ChildStdout>,
    last_id: u64,
    target: Value,
    session: Value,
}

impl Browser {
    pub fn open(cluster: &Cluster, address: &str) -> Self {
        let script = r#"exec chromium --no-sandbox --remote-debugging-pipe --user-data-dir="$1" \
            "${@:2}" 3<&0 4>&1 </dev/null >/dev/null 2>&1"#;
        let mut process = (cluster.shell(script).arg(cluster.directory("browser")))
            .args(FLAGS.split_whitespace())
            .arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut browser = Self {
            commands: process.stdin.take().unwrap(),
            replies: BufReader::new(process.stdout.take().unwrap()),
            process,
            last_id: 0,
            target: Value::Null,
            session: Value::Null,
        };
        let url = json!({ "url": format!("http://{address}/") });
        browser.target = browser.call("Target.createTarget", url);
        let tab = json!({ "targetId": browser.target["targetId"], "flatten": true });
        browser.session = browser.call("Target.attachToTarget", tab)["sessionId"].take();
        browser
    }

    fn call(&mut self, method: &str, params: Value) -> Value {
        self.last_id += 1;
        let mut command = json!({ "id": self.last_id, "method": method, "params": params });
        if !method.starts_with("Target.") && !method.starts_with("Browser.") {
            command["sessionId"] = self.session.clone();
        }
        (self.commands.write_all(format!("{command}\0").as_bytes())).unwrap();
        loop {
            let mut message = Vec::new();
            self.replies.read_until(0, &mut message).unwrap();
            assert_eq!(message.pop(), Some(0), "chromium ended during {method}");
            let mut reply: Value = serde_json::from_slice(&message).unwrap();
            if reply["id"] == self.last_id {
                return reply["result"].take();
            }
        }
    }

    /// The value of a JavaScript expression, or else what went wrong.
    pub fn text(&mut self, expression: &str) -> String {
        let call = json!({ "expression": expression, "awaitPromise": true });
        let result = self.call("Runtime.evaluate", call);
        (result["result"]["value"].as_str()).map_or_else(|| result.to_string(), String::from)
    }

    #[track_caller]
    pub fn await_text(&mut self, expression: &str, words: &str) {
        let mut last = String::new();
        eventually(&format!("{expression} has {words:?}"), || {
            let text = self.text(expression);
            if text != last {
                eprintln!("the page says {text:?}");
            }
            last = text;
            last.contains(words)
        });
    }

    /// Returns once the page has been drawn in that width.
    pub fn resize(&mut self, width: u32) {
        let size =
            json!({ "width": width, "height": 900, "deviceScaleFactor": 1, "mobile": false });
        self.call("Emulation.setDeviceMetricsOverride", size);
        self.await_text("String(innerWidth)", &width.to_string());
        self.text(
            "new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))",
        );
    }

    pub fn behind_another_tab(&mut self, look: impl FnOnce(&mut Self)) {
        let other = self.call("Target.createTarget", json!({ "url": "about:blank" }));
        self.call("Target.activateTarget", other);
        self.await_text("document.visibilityState", "hidden");
        look(self);
        self.call("Target.activateTarget", self.target.clone());
    }

    /// Only if `RDFS_TEST_SCREENSHOT` is set.
    pub fn keep_picture(&mut self, name: &str) {
        let beside = variable("RDFS_TEST_SCREENSHOT", "");
        if beside.is_empty() {
            return;
        }
        let picture = self.call(
            "Page.captureScreenshot",
            json!({ "captureBeyondViewport": true }),
        );
        let file = format!("{}-{name}.png", beside.trim_end_matches(".png"));
        let mut decoder = Command::new("base64");
        decoder.arg("--decode").stdin(Stdio::piped());
        let mut decoder = decoder
            .stdout(std::fs::File::create(file).unwrap())
            .spawn()
            .unwrap();
        let encoded = picture["data"].as_str().unwrap().as_bytes();
        decoder.stdin.take().unwrap().write_all(encoded).unwrap();
        assert!(decoder.wait().unwrap().success());
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // Its helpers end with it.
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
