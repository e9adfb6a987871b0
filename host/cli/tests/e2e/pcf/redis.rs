//! A `redis-server` of the test's own, set as the manual says.

use std::{
    net::TcpListener,
    process::{Child, Command, Stdio},
};

use super::harness::{Pcf, eventually};
use crate::support::{Scratch, run};

pub(super) struct Redis {
    pub(super) process: Child,
    url: String,
    port: u16,
    folder: Scratch,
}

impl Redis {
    pub(super) fn start() -> Self {
        let (port, folder) =
            (TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port(), Scratch::new());
        let redis = Self {
            process: spawn(port, &folder),
            url: format!("redis://:hunter2@127.0.0.1:{port}"),
            port,
            folder,
        };
        redis.wait();
        redis
    }

    pub(super) fn replica(&self, timeout_ms: u32) -> Pcf {
        self.replica_as("default", timeout_ms)
    }

    pub(super) fn replica_as(&self, user: &str, timeout_ms: u32) -> Pcf {
        let url = self.url.replace("//:", &format!("//{user}:"));
        Pcf::start(&format!("callback_timeout_ms = 60000\n[store]\nurl = '{url}'\ntimeout_ms = {timeout_ms}"))
    }

    pub(super) fn run(&self, words: &[&str]) {
        self.try_to(words).unwrap();
    }

    pub(super) fn kill(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }

    /// Its files as they are now.
    pub(super) fn copy(&self) -> Scratch {
        let copy = Scratch::new();
        run(Command::new("cp").args(["-r", &self.folder.path("."), &copy.path("")])).exits(0);
        copy
    }

    pub(super) fn restart_with(&mut self, files: Scratch) {
        self.kill();
        self.folder = files;
        self.process = spawn(self.port, &self.folder);
        self.wait();
    }

    fn try_to(&self, words: &[&str]) -> redis::RedisResult<()> {
        redis::cmd(words[0]).arg(&words[1..]).exec(&mut redis::Client::open(&*self.url)?.get_connection()?)
    }

    fn wait(&self) {
        eventually(|| self.try_to(&["DBSIZE"]).is_ok());
    }
}

fn spawn(port: u16, folder: &Scratch) -> Child {
    Command::new("redis-server")
        .args(["--bind", "127.0.0.1", "--port", &port.to_string(), "--requirepass", "hunter2"])
        .args(["--dir", &folder.path(""), "--appendonly", "yes", "--appendfsync", "always"])
        .stdout(Stdio::null())
        .spawn()
        .unwrap()
}

impl Drop for Redis {
    fn drop(&mut self) {
        self.kill();
    }
}
