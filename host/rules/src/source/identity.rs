//! Values that are text: identities, ids, URNs and DNNs. A `*` at the end makes one a prefix.

use arpeggio_model::{ServiceUrn, Session};
use arpeggio_sbi::Network;
use arpeggio_text::one_line;

use crate::Fact;

const MAX_BYTES: usize = 255;

/// What it stands for, each with whether it is a prefix.
pub(super) fn patterns(fact: Fact, written: &str) -> Result<Vec<(String, bool)>, String> {
    let (text, is_prefix) = written.strip_suffix('*').map_or((written, false), |start| (start, true));
    let wrong = |why: &str| format!("`{}` {why}", one_line(written, 64));
    if text.contains('*') {
        return Err(wrong("has a `*` before its end, where alone it can stand"));
    } else if text.len() > MAX_BYTES {
        return Err(wrong("is longer than 255 bytes"));
    }
    let text = match fact {
        _ if text.is_empty() => String::new(),
        Fact::Supi | Fact::Gpsi | Fact::Pei => identity(fact, text, is_prefix).map_err(|why| wrong(&why))?,
        Fact::Urn | Fact::Dnn if !text.chars().all(|c| c.is_ascii_alphanumeric() || "-._:".contains(c)) => {
            return Err(wrong(
                "is not one name; give each its own row or place in a list, and negate with { not = … }",
            ));
        }
        Fact::Urn if !is_prefix => {
            let urn = ServiceUrn::from(text);
            if urn.as_str().split('.').next().is_some_and(|it| strsim::damerau_levenshtein(it, "sos") == 1) {
                return Err(wrong("is no emergency service; did you mean `sos`?"));
            }
            // RFC 5031 4.1: a service covers its sub-services.
            return Ok(vec![(format!("{urn}."), true), (urn.to_string(), false)]);
        }
        Fact::Urn => ServiceUrn::from(text).to_string(),
        Fact::Dnn if is_prefix => text.to_ascii_lowercase(),
        Fact::Dnn => {
            let mut session = Session::ims().with_dnn(text);
            Network::default().classify(&mut session);
            session.dnn
        }
        _ => text.into(),
    };
    Ok(match text.strip_prefix("imei-").filter(|_| fact == Fact::Pei) {
        // TS 23.003 6.2: 14 digits name the device, whether a check digit or a software version follows.
        Some(digits) => ["imei", "imeisv"].map(|kind| (format!("{kind}-{digits:.14}"), true)).into(),
        None => vec![(text, is_prefix)],
    })
}

/// In the form of TS 29.571 5.3.2. The error completes a sentence about the value.
fn identity(fact: Fact, text: &str, is_prefix: bool) -> Result<String, String> {
    let is_digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    let compact: String = text.split_whitespace().collect();
    let (kind, rest) = compact.split_once('-').unwrap_or_default();
    let lengths = match (fact, kind.to_ascii_lowercase().as_str()) {
        // With fewer, it has no more than a network's code.
        (Fact::Supi, "imsi") => 7..=15,
        (Fact::Gpsi, "msisdn") => 5..=15,
        (Fact::Pei, "imei") => 15..=15,
        (Fact::Pei, "imeisv") => 16..=16,
        (Fact::Supi, kind @ ("nai" | "gci" | "gli"))
        | (Fact::Gpsi, kind @ "extid")
        | (Fact::Pei, kind @ ("mac" | "eui")) => {
            return Ok(format!("{kind}-{rest}"));
        }
        (Fact::Supi, _) if is_digits(&compact) => {
            return match compact.len() {
                15 => Ok(format!("imsi-{compact}")),
                ..15 if is_prefix => Ok(format!("imsi-{compact}")),
                count => Err(format!(
                    "has {count} digits where an IMSI has 15, so leading zeros may have been lost; \
                     write it whole as text, with `imsi-` before it if it is shorter, or end a prefix with `*`"
                )),
            };
        }
        (Fact::Gpsi, _) if let Some(number) = compact.strip_prefix('+') => {
            if number.starts_with('0') || number.contains("(0") {
                return Err("has a 0 that is dialled but is no part of the number; leave it out".into());
            }
            return identity(fact, &format!("msisdn-{}", number.replace(['-', '(', ')'], "")), is_prefix);
        }
        (Fact::Supi, _) => {
            return Err(
                "is no SUPI; write it like `imsi-001010000004711`, or a prefix like `imsi-00101*`".into()
            );
        }
        (Fact::Gpsi, _) => {
            return Err(
                "may or may not have its country code; write it like `+12025550147` or `msisdn-12025550147`"
                    .into(),
            );
        }
        _ => {
            return Err(
                "does not say what it is; write it like `imei-490154203237518`, or with `imeisv-`".into()
            );
        }
    };
    let (least, most) = lengths.into_inner();
    match rest.chars().find(|c| !c.is_ascii_digit()) {
        Some(stray) => Err(format!("has `{}` among its digits", stray.escape_debug())),
        None if rest.len() > most => Err(format!("has more than {most} digits after `{kind}-`")),
        None if rest.len() < least && !is_prefix => {
            Err(format!("has fewer than {least} digits after `{kind}-`; end a prefix with `*`"))
        }
        None => Ok(compact.to_ascii_lowercase()),
    }
}
