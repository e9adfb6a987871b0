//! The engine for PCFs written in C or Go. `include/arpeggio.h` is generated from this file.
#![expect(unsafe_code, reason = "this is the C boundary")]

mod host;
mod signals;
mod status;

use std::{
    ffi::{CStr, CString, c_char, c_int},
    panic::{AssertUnwindSafe, catch_unwind},
    path::Path,
};

pub use self::status::{ARPEGGIO_NO_PRIORITY, ArpeggioStatus};
use self::{
    host::{Failure, Host, Question},
    signals::TrapsUnblocked,
};

/// The free stack, in bytes, that a thread needs for any function here under the default limits.
/// A larger `engine.limits.stack_kib` adds to it. With less, a policy that recurses can abort the
/// process.
pub const ARPEGGIO_MIN_STACK: usize = 256 * 1024;

/// An engine. Any number of threads may use it at once, except to free it.
pub struct Arpeggio(Host);

/// Makes an engine with its configured policy active, and stores it in `*engine`.
///
/// `config_path` names a TOML file with the sections `engine`, `emergency`, `network` and
/// `trust`, or is null for the defaults and the built-in policy.
///
/// # Safety
///
/// The rules at the top of this header.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn arpeggio_new(
    config_path: *const c_char,
    engine: *mut *mut Arpeggio,
    text: *mut *mut c_char,
) -> ArpeggioStatus {
    // SAFETY: the caller vouches for each pointer that is not null.
    unsafe {
        guarded(text, || {
            let engine = engine.as_mut().ok_or(Failure::null("engine"))?;
            *engine = std::ptr::null_mut();
            *engine = Box::into_raw(Box::new(Arpeggio(Host::new(
                optional("config_path", config_path)?.map(Path::new),
            )?)));
            Ok(None)
        })
    }
}

/// Admits a policy and makes it active, while other threads go on deciding. It takes up to a
/// second, so keep it off an event loop. `*text` gets the policy's name, version and digests as JSON.
///
/// `policy_path` names a .wasm file, or is null for the built-in policy. `settings_path` names a
/// TOML file, or is null for the policy's defaults. Signatures are read from beside the files.
///
/// # Safety
///
/// The rules at the top of this header.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn arpeggio_load(
    engine: *const Arpeggio,
    policy_path: *const c_char,
    settings_path: *const c_char,
    text: *mut *mut c_char,
) -> ArpeggioStatus {
    // SAFETY: the caller vouches for each pointer that is not null.
    unsafe {
        guarded(text, || {
            let (policy, settings) =
                (optional("policy_path", policy_path)?, optional("settings_path", settings_path)?);
            host(engine)?.load(policy.map(Path::new), settings.map(Path::new)).map(Some)
        })
    }
}

/// Makes the previous policy active again. `*text` gets what `arpeggio_load` gives.
///
/// # Safety
///
/// The rules at the top of this header.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn arpeggio_rollback(
    engine: *const Arpeggio,
    text: *mut *mut c_char,
) -> ArpeggioStatus {
    // SAFETY: the caller vouches for each pointer that is not null.
    unsafe { guarded(text, || host(engine)?.rollback().map(Some)) }
}

/// Turns a switch, such as "disaster", on or off.
///
/// # Safety
///
/// The rules at the top of this header.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn arpeggio_set_switch(
    engine: *const Arpeggio,
    name: *const c_char,
    on: bool,
    text: *mut *mut c_char,
) -> ArpeggioStatus {
    // SAFETY: the caller vouches for each pointer that is not null.
    unsafe { guarded(text, || host(engine)?.set_switch(required("name", name)?, on).map(|()| None)) }
}

/// Decides the default flow of a new session, from its SmPolicyContextData. `*text` gets the JSON
/// that `arpeggio decide --json` prints. `message_priority` is 0 to 31, or ARPEGGIO_NO_PRIORITY.
///
/// # Safety
///
/// The rules at the top of this header.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn arpeggio_decide_session(
    engine: *const Arpeggio,
    session: *const c_char,
    message_priority: c_int,
    text: *mut *mut c_char,
) -> ArpeggioStatus {
    // SAFETY: the caller vouches for each pointer that is not null.
    unsafe {
        guarded(text, || {
            host(engine)?.decide(required("session", session)?, Question::Session, message_priority).map(Some)
        })
    }
}

/// The same for a service on that session, from its AppSessionContext. For a patch, merge it into
/// the context (RFC 7396), pass the result and set `established`. A patch alone has no `servUrn`,
/// so an emergency call would get 403.
///
/// # Safety
///
/// The rules at the top of this header.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn arpeggio_decide_service(
    engine: *const Arpeggio,
    session: *const c_char,
    service: *const c_char,
    established: bool,
    message_priority: c_int,
    text: *mut *mut c_char,
) -> ArpeggioStatus {
    // SAFETY: the caller vouches for each pointer that is not null.
    unsafe {
        guarded(text, || {
            let question = Question::Service { json: required("service", service)?, established };
            host(engine)?.decide(required("session", session)?, question, message_priority).map(Some)
        })
    }
}

/// The same for an SmPolicyUpdateContextData: the UE's request if it reports one, and else the
/// default flow of the changed session.
///
/// # Safety
///
/// The rules at the top of this header.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn arpeggio_decide_update(
    engine: *const Arpeggio,
    session: *const c_char,
    update: *const c_char,
    message_priority: c_int,
    text: *mut *mut c_char,
) -> ArpeggioStatus {
    // SAFETY: the caller vouches for each pointer that is not null.
    unsafe {
        guarded(text, || {
            let question = Question::Update(required("update", update)?);
            host(engine)?.decide(required("session", session)?, question, message_priority).map(Some)
        })
    }
}

/// Frees what a function stored in `*text`. Null is allowed.
///
/// # Safety
///
/// `text` came from this library, is unchanged, and is not used again.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn arpeggio_free_text(text: *mut c_char) {
    if !text.is_null() {
        // SAFETY: `guarded` made it with `into_raw`.
        drop(unsafe { CString::from_raw(text) });
    }
}

/// Frees an engine. Null is allowed.
///
/// # Safety
///
/// `engine` came from `arpeggio_new`, no other thread is using it, and it is not used again.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn arpeggio_free(engine: *mut Arpeggio) {
    if !engine.is_null() {
        // SAFETY: `arpeggio_new` made it with `into_raw`.
        let engine = unsafe { Box::from_raw(engine) };
        let _ = catch_unwind(AssertUnwindSafe(|| drop(engine)));
    }
}

/// Runs `call` so that no panic leaves it and no trap ends the process, and stores its result or
/// its error in `*text`.
///
/// # Safety
///
/// `text` is null, or valid to write.
unsafe fn guarded(
    text: *mut *mut c_char,
    call: impl FnOnce() -> Result<Option<String>, Failure>,
) -> ArpeggioStatus {
    let _traps = TrapsUnblocked::new();
    let panicked =
        |_| Err(Failure(ArpeggioStatus::Internal, "a bug in Arpeggio; standard error has more".into()));
    let (status, message) = match catch_unwind(AssertUnwindSafe(call)).unwrap_or_else(panicked) {
        Ok(result) => (ArpeggioStatus::Ok, result),
        Err(Failure(status, message)) => (status, Some(message)),
    };
    if !text.is_null() {
        let message = message.and_then(|message| CString::new(message.replace('\0', " ")).ok());
        // SAFETY: by this function's contract.
        unsafe { text.write(message.map_or(std::ptr::null_mut(), CString::into_raw)) };
    }
    status
}

/// # Safety
///
/// `engine` is null, or came from `arpeggio_new` and outlives `'a`.
unsafe fn host<'a>(engine: *const Arpeggio) -> Result<&'a Host, Failure> {
    // SAFETY: by this function's contract.
    unsafe { engine.as_ref() }.map(|engine| &engine.0).ok_or_else(|| Failure::null("engine"))
}

/// # Safety
///
/// `string` is null, or ends in a zero byte and outlives `'a`.
unsafe fn optional<'a>(name: &str, string: *const c_char) -> Result<Option<&'a str>, Failure> {
    // SAFETY: by this function's contract.
    let string = (!string.is_null()).then(|| unsafe { CStr::from_ptr(string) }.to_str());
    string
        .transpose()
        .map_err(|error| Failure(ArpeggioStatus::BadArgument, format!("`{name}` is not UTF-8: {error}")))
}

/// # Safety
///
/// As for [`optional`].
unsafe fn required<'a>(name: &str, string: *const c_char) -> Result<&'a str, Failure> {
    // SAFETY: by this function's contract.
    unsafe { optional(name, string) }?.ok_or_else(|| Failure::null(name))
}

#[test]
fn the_header_is_current() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR"));
    let config = cbindgen::Config::from_file(folder.join("cbindgen.toml")).unwrap();
    let header =
        cbindgen::Builder::new().with_config(config).with_src(folder.join("src/lib.rs")).generate().unwrap();
    assert!(
        !header.write_to_file(folder.join("include/arpeggio.h")),
        "include/arpeggio.h was stale; commit it as it is now"
    );
}
