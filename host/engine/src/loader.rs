use std::{
    fmt,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
};

use arpeggio_model::{Level, Switches, ValueError};
use arpeggio_text::{Settings, one_line};
use sha2::{Digest, Sha256};

use crate::{
    BUILTIN, Candidate, Config, ConfigError, LoadError, Policy, PolicyInfo, PublicKey, SignedFile, admission,
    sandbox::{Running, Runtimes, Sandbox, Tools, snapshot},
    shape, wit,
};

const MAX_SWITCHES: usize = 16;

/// Makes policies from components. Make one and keep it.
#[derive(Clone)]
pub struct Loader {
    runtimes: Arc<Runtimes>,
    config: Arc<Config>,
    tools: Tools,
}

impl Loader {
    /// A loader whose policies run under `config`.
    pub fn new(config: Config) -> Result<Self, ConfigError> {
        config.limits.check()?;
        Ok(Self {
            runtimes: Runtimes::new(&config)?.into(),
            config: Arc::new(config),
            tools: Tools::default(),
        })
    }

    /// The same loader, whose policies all get the component runtime: what direct calls are tested against.
    #[doc(hidden)]
    #[must_use]
    pub fn without_direct_calls(self) -> Self {
        Self { tools: Tools { avoids_direct_calls: true, ..self.tools }, ..self }
    }

    /// The same loader, whose policies' faults have the message of a panic, if one was left.
    #[doc(hidden)]
    #[must_use]
    pub fn reading_panics(self) -> Self {
        Self { tools: Tools { reads_panics: true, ..self.tools }, ..self }
    }

    /// The same loader, trusting other keys.
    #[doc(hidden)]
    #[must_use]
    pub fn trusting(&self, trusted_keys: Vec<PublicKey>) -> Self {
        Self { config: Arc::new(Config { trusted_keys, ..Config::clone(&self.config) }), ..self.clone() }
    }

    /// The configuration that its policies run under.
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// Compiles and configures a component, and admits it if it answers a set of probe requests
    /// with nothing that [disqualifies](crate::DecidedBy::disqualifies) it.
    ///
    /// This takes up to a second, on the calling thread, and holds up no decision.
    /// Nothing is signed here, so with [`Config::trusted_keys`] use [`Loader::admit`].
    pub fn load(&self, component: &[u8], settings: &Settings) -> Result<Policy, LoadError> {
        if !self.config.trusted_keys.is_empty() {
            let file = (*settings != Settings::default()).then(|| SignedFile::new(settings.name(), []));
            self.check_trust(&Candidate::new(SignedFile::new("", component), file))?;
        }
        self.load_trusted(component, settings)
    }

    /// The same for a policy's files, whose signatures are checked first if keys are trusted.
    pub fn admit(&self, candidate: &Candidate) -> Result<Policy, LoadError> {
        self.check_trust(candidate)?;
        self.load_trusted(
            &candidate.component.bytes,
            &candidate.read_settings().map_err(LoadError::SettingsSyntax)?,
        )
    }

    #[doc(hidden)]
    pub fn check_trust(&self, candidate: &Candidate) -> Result<(), LoadError> {
        let keys = &self.config.trusted_keys;
        if keys.is_empty() {
            return Ok(());
        }
        if candidate.component.bytes != BUILTIN {
            candidate.component.verify(keys).map_err(LoadError::Untrusted)?;
        }
        candidate.settings.iter().try_for_each(|file| {
            file.verify(keys).map_err(|distrust| LoadError::UntrustedSettings {
                file: one_line(&file.name, 4096),
                distrust,
            })
        })
    }

    fn load_trusted(&self, component: &[u8], settings: &Settings) -> Result<Policy, LoadError> {
        shape::check(component)?;
        // Wizer asserts what toolchains produce, and a hand-made component need not oblige.
        let policy = catch_unwind(AssertUnwindSafe(|| self.prepare(component, settings)))
            .unwrap_or_else(|_| Err(LoadError::invalid("it has a form that cannot be snapshotted")))?;
        let warnings = admission::probe(&policy)?;
        Ok(policy.admitted(warnings))
    }

    fn prepare(&self, component: &[u8], settings: &Settings) -> Result<Policy, LoadError> {
        let (description, configured) =
            snapshot::after(&self.runtimes.configuring, component, self.config.limits, |running| {
                self.configure(running, settings)
            })?;
        let info = info(description, component, settings).map_err(LoadError::Description)?;
        let sandbox = Sandbox::new(&self.runtimes, &configured, &self.config, self.tools)?;
        Ok(Policy::new(info, self.config.clone(), sandbox))
    }

    fn configure(&self, running: &mut Running, settings: &Settings) -> Result<wit::Description, LoadError> {
        let Running { guest, store, .. } = running;
        let failed = |error: wasmtime::Error| LoadError::Configure(error.into());
        let description = guest.call_describe(&mut *store).map_err(failed)?;

        let reserved: Vec<u8> = self.config.reserved_levels.iter().map(Level::get).collect();
        let environment = wit::Environment { reserved_levels: &reserved, extensions: &[] };
        match guest.call_configure(store, settings.json(), environment).map_err(failed)? {
            Ok(()) => Ok(description),
            Err(refusal) => Err(LoadError::Settings(settings.error_at(&refusal.path, refusal.message))),
        }
    }
}

fn info(
    description: wit::Description,
    component: &[u8],
    settings: &Settings,
) -> Result<PolicyInfo, ValueError> {
    // Name and version end up in logs, file names and metric labels.
    let plain = |text: String| {
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"._+-".contains(&byte);
        if (1..=64).contains(&text.len()) && text.bytes().all(allowed) {
            return Ok(text);
        }
        Err(ValueError::new(text, "a name or version of 1 to 64 letters, digits, `.`, `_`, `+` and `-`"))
    };
    if description.switches.len() > MAX_SWITCHES {
        return Err(ValueError::new(description.switches.len(), "a number of switches up to 16"));
    }
    Ok(PolicyInfo {
        name: plain(description.name)?,
        version: plain(description.version)?,
        digest: digest(component),
        settings_digest: digest(settings.json().as_bytes()),
        switches: Switches::new(description.switches)?,
    })
}

fn digest(bytes: &[u8]) -> String {
    format!("sha256:{:x}", Sha256::digest(bytes))
}

impl fmt::Debug for Loader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Loader").field("config", &self.config).finish_non_exhaustive()
    }
}
