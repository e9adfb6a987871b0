//! `redis-server` processes of the test's own, set as the manual says.

use std::{
    net::TcpListener,
    process::{Child, Command, Stdio},
};

use redis::{FromRedisValue, RedisResult};

use super::harness::{Pcf, eventually};
use crate::support::{Scratch, run};

pub(super) struct Redis {
    pub(super) process: Child,
    pub(super) port: u16,
    options: String,
    folder: Scratch,
}

pub(super) fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

/// A PCF whose callbacks do not time out. `more` goes into `[store]`.
pub(super) fn replica_at(url: &str, timeout_ms: u32, more: &str) -> Pcf {
    Pcf::start(&format!(
        "callback_timeout_ms = 60000\n[store]\nurl = '{url}'\ntimeout_ms = {timeout_ms}\n{more}"
    ))
}

impl Redis {
    pub(super) fn start() -> Self {
        Self::start_with("")
    }

    pub(super) fn start_with(options: &str) -> Self {
        Self::start_in(
            Scratch::new(),
            &format!("--appendonly yes --appendfsync always --masterauth hunter2 {options}"),
        )
    }

    pub(super) fn start_in(folder: Scratch, options: &str) -> Self {
        let port = free_port();
        let redis = Self { process: spawn(port, &folder, options), port, options: options.into(), folder };
        redis.wait();
        redis
    }

    pub(super) fn url(&self) -> String {
        format!("redis://:hunter2@127.0.0.1:{}", self.port)
    }

    pub(super) fn replica(&self, timeout_ms: u32) -> Pcf {
        self.replica_as("default", timeout_ms)
    }

    pub(super) fn replica_as(&self, user: &str, timeout_ms: u32) -> Pcf {
        replica_at(&self.url().replace("//:", &format!("//{user}:")), timeout_ms, "")
    }

    #[track_caller]
    pub(super) fn run(&self, words: &[&str]) {
        self.ask::<()>(words).unwrap();
    }

    pub(super) fn ask<T: FromRedisValue>(&self, words: &[&str]) -> RedisResult<T> {
        redis::cmd(words[0]).arg(&words[1..]).query(&mut redis::Client::open(self.url())?.get_connection()?)
    }

    /// Whether the answer is a text with this part.
    pub(super) fn says(&self, words: &[&str], part: &str) -> bool {
        self.ask::<String>(words).is_ok_and(|answer| answer.contains(part))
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
        self.process = spawn(self.port, &self.folder, &self.options);
        self.wait();
    }

    fn wait(&self) {
        eventually(|| self.ask::<()>(&["PING"]).is_ok());
    }
}

fn spawn(port: u16, folder: &Scratch, options: &str) -> Child {
    Command::new("redis-server")
        .args(options.split_whitespace())
        .args([
            "--bind",
            "127.0.0.1",
            "--port",
            &port.to_string(),
            "--requirepass",
            "hunter2",
            "--dir",
            &folder.path(""),
        ])
        .current_dir(folder.path(""))
        .stdout(Stdio::null())
        .spawn()
        .unwrap()
}

impl Drop for Redis {
    fn drop(&mut self) {
        self.kill();
    }
}
