//! `keygen`, `sign` and `verify`. Keys and signatures are minisign's, so that tool works on them too.

use std::{
    fs::{self, File},
    io::{IsTerminal, Write},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};
use arpeggio_engine::{Limits, SignedFile, sections};
use arpeggio_text::Text;
use base64::{Engine, prelude::BASE64_STANDARD};
use minisign::{KeyPair, SecretKey};
use serde_json::json;

use crate::{
    compile,
    config::Config,
    output::{Output, Status},
    source,
};

const SECRET_KEY_BYTES: usize = 158;
const PASSWORD: &str = "ARPEGGIO_KEY_PASSWORD";

/// Make an Ed25519 key pair for signing policies
///
/// The secret key is encrypted if ARPEGGIO_KEY_PASSWORD is set.
#[derive(clap::Args)]
pub(crate) struct Keygen {
    /// Writes NAME.key, the secret key, and NAME.pub, for `trust.keys`
    name: PathBuf,
}

/// Sign components and settings; each signature goes to FILE.minisig
///
/// A policy's folder is built first, and its component and settings are signed.
///
/// An encrypted key's password comes from ARPEGGIO_KEY_PASSWORD, or else from the terminal.
#[derive(clap::Args)]
pub(crate) struct Sign {
    /// A file, or a policy's folder
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,

    /// The secret key, from `arpeggio keygen` or `minisign -G`
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
}

/// Check that files are signed by a trusted key and unchanged
#[derive(clap::Args)]
pub(crate) struct Verify {
    /// A file, or a policy's folder
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,

    /// A public key or its file; may be repeated [default: the configuration's `trust.keys`]
    #[arg(long = "key", value_name = "KEY")]
    keys: Vec<String>,
}

pub(crate) fn keygen(args: &Keygen, output: Output) -> anyhow::Result<Status> {
    let (secret, public) = (args.name.with_added_extension("key"), args.name.with_added_extension("pub"));
    for path in [&secret, &public] {
        ensure!(!path.exists(), "`{}` exists; choose another name", path.display());
    }
    let pair = match std::env::var(PASSWORD) {
        Ok(password) => KeyPair::generate_encrypted_keypair(Some(password))?,
        Err(_) => KeyPair::generate_unencrypted_keypair()?,
    };
    for (path, mode, text) in [
        (&secret, 0o600, pair.sk.to_box(None)?.into_string()),
        (&public, 0o644, pair.pk.to_box()?.into_string()),
    ] {
        let written = File::options()
            .write(true)
            .create_new(true)
            .mode(mode)
            .open(path)
            .and_then(|mut file| file.write_all(text.as_bytes()));
        written.with_context(|| format!("cannot write `{}`", path.display()))?;
    }
    let (secret, public, key) =
        (secret.display().to_string(), public.display().to_string(), pair.pk.to_base64());
    output.print(
        &json!({"secretKeyFile": secret, "publicKeyFile": public, "publicKey": key}),
        format_args!(
            "wrote {secret}, which is secret, and {public}. To trust it:\n[trust]\nkeys = [\"{key}\"]"
        ),
    )
}

pub(crate) fn sign(args: &Sign, config: &Config, output: Output) -> anyhow::Result<Status> {
    let key = secret_key(&args.key)?;
    let mut paths = Vec::new();
    for path in &args.files {
        paths.push(if path.is_dir() { compile::build(path, config)?.write(path)? } else { path.clone() });
        paths.extend(source::own_settings(path));
    }
    // All are read first, so that a wrong name signs nothing.
    let files: Vec<SignedFile> = paths.iter().map(|path| read(path)).collect::<Result<_, _>>()?;
    let mut signatures = Vec::new();
    for (path, file) in paths.iter().zip(files) {
        let (signature, path) = (
            minisign::sign(None, &key, file.bytes.as_slice(), None, None)?,
            SignedFile::signature_path(path),
        );
        fs::write(&path, signature.into_string())
            .with_context(|| format!("cannot write `{}`", path.display()))?;
        signatures.push(path.display().to_string());
    }
    output.print(&json!({"signatures": signatures}), signatures.join("\n"))
}

pub(crate) fn verify(args: &Verify, config: &Config, output: Output) -> anyhow::Result<Status> {
    let named = args
        .keys
        .iter()
        .map(|key| sections::public_key(key, Path::new("")))
        .collect::<Result<Vec<_>, _>>()?;
    let keys = if named.is_empty() { config.engine().trusted_keys } else { named };
    ensure!(!keys.is_empty(), "no key is trusted; give --key, or a --config with `trust.keys`");

    let (mut lines, mut files, mut status) = (Vec::new(), Vec::new(), Status::Done);
    let mut signed = Vec::new();
    for path in &args.files {
        signed.push(if path.is_dir() { source::component(Some(path), config)? } else { read(path)? });
        signed.extend(source::own_settings(path).as_deref().map(read).transpose()?);
    }
    for file in signed {
        let problem = file.verify(&keys).err().map(|distrust| distrust.to_string());
        if problem.is_some() {
            status = Status::Found;
        }
        lines.push(format!("{} {}", file.name, problem.as_deref().unwrap_or("is signed by a trusted key")));
        files.push(json!({"file": file.name, "trusted": problem.is_none(), "problem": problem}));
    }
    output.print(&json!({"files": files}), lines.join("\n"))?;
    Ok(status)
}

fn read(path: &Path) -> anyhow::Result<SignedFile> {
    let file = SignedFile::read(path).with_context(|| format!("{}: cannot be read", path.display()))?;
    ensure!(
        file.bytes.len() <= Limits::COMPONENT_BYTES,
        "{}: is too large to be a component or settings",
        file.name
    );
    Ok(file)
}

fn secret_key(path: &Path) -> anyhow::Result<SecretKey> {
    let text = Text::read(path)?;
    // Not through `SecretKeyBox`, which wants a checksum that `minisign -W` does not write.
    let bytes =
        BASE64_STANDARD.decode(text.as_str().trim().lines().last().unwrap_or_default()).unwrap_or_default();
    let key = Some(bytes)
        .filter(|bytes| bytes.len() == SECRET_KEY_BYTES)
        .and_then(|bytes| SecretKey::from_bytes(&bytes).ok());
    let key = key.ok_or_else(|| text.error("is no secret key; `arpeggio keygen` makes one"))?;
    if !key.is_encrypted() {
        return Ok(key);
    }
    let password = std::env::var(PASSWORD).ok();
    ensure!(
        password.is_some() || std::io::stdin().is_terminal(),
        text.error(format_args!("needs its password in {PASSWORD}"))
    );
    Ok(SecretKey::from_box(text.as_str().to_owned().into(), password).map_err(|error| text.error(error))?)
}
