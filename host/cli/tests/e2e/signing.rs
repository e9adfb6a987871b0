//! `keygen`, `sign` and `verify`, and loading only what is trusted.

use std::{fs, process::Command};

use arpeggio_engine::{BUILTIN, Config, Distrust, LoadError};

use crate::support::{PUPPET, Scratch, arpeggio, has, load, run, wire};

#[test]
fn with_a_trusted_key_no_command_loads_what_it_has_not_signed() {
    let scratch = Scratch::new();
    for name in ["ours", "theirs"] {
        arpeggio(["keygen", &scratch.path(name)]).exits(0);
    }
    arpeggio(["keygen", &scratch.path("ours")]).fails(2, &["ours.key` exists"]);
    let sign = |file: &str, key: &str| arpeggio(["sign", file, "--key", &scratch.path(key)]);
    let config = scratch.write("c.toml", "trust.keys = ['ours.pub']");
    let (policy, settings) = (scratch.write("p.wasm", &*PUPPET), scratch.write("s.toml", "always = ''"));
    let inspect = || arpeggio(["inspect", &policy, "--settings", &settings, "--config", &config]);

    let session = wire("n7-open5gs-create-normal");
    for command in [&["decide", "--session", &session, "--policy"][..], &["check"], &["diff", "builtin"]] {
        arpeggio([command, &[&policy, "--config", &config]].concat()).fails(1, &["p.wasm` is not signed"]);
    }
    sign(&policy, "theirs.key").exits(0);
    inspect().fails(1, &["p.wasm` is signed by a key that is not trusted"]);
    sign(&policy, "ours.key").exits(0);
    inspect().fails(1, &["s.toml` is not signed"]);
    sign(&settings, "ours.key").exits(0);
    inspect().exits(0);
    arpeggio(["verify", &policy, &settings, "--config", &config]).exits(0);

    scratch.write("s.toml", "always = 'level=14'");
    inspect().fails(1, &["s.toml` was changed after it was signed"]);
    has(
        &arpeggio(["verify", &settings, "--key", &scratch.path("ours.pub")]).exits(1).stdout,
        &["was changed"],
    );
    sign(&policy, "ours.pub").fails(2, &["is no secret key"]);

    // Nor does the library, whose plain `load` has no signatures to offer.
    let mut trusting = Config::default();
    trusting.trusted_keys.push(fs::read_to_string(scratch.path("ours.pub")).unwrap().parse().unwrap());
    assert_eq!(load(trusting.clone(), &PUPPET, "").unwrap_err(), LoadError::Untrusted(Distrust::Unsigned));
    assert!(matches!(
        load(trusting, BUILTIN, "emergency_level = 2"),
        Err(LoadError::UntrustedSettings { .. })
    ));
}

#[test]
#[ignore = "needs minisign, which .ci/run installs"]
fn minisign_and_arpeggio_accept_each_others_signatures() {
    let scratch = Scratch::new();
    let file = scratch.write("settings.toml", "emergency_level = 2");
    let minisign =
        |args: &[&str]| run(Command::new("minisign").args(args).current_dir(scratch.path(""))).exits(0);

    arpeggio(["keygen", &scratch.path("ours")]).exits(0);
    arpeggio(["sign", &file, "--key", &scratch.path("ours.key")]).exits(0);
    minisign(&["-V", "-p", "ours.pub", "-m", &file]);

    minisign(&["-G", "-W", "-p", "theirs.pub", "-s", "theirs.key"]);
    minisign(&["-S", "-s", "theirs.key", "-m", &file]);
    arpeggio(["verify", &file, "--key", &scratch.path("theirs.pub")]).exits(0);
    arpeggio(["sign", &file, "--key", &scratch.path("theirs.key")]).exits(0);
    minisign(&["-V", "-p", "theirs.pub", "-m", &file]);
}
