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
        Fact::Urn if !is_prefix => {
            // RFC 5031 4.1: a service covers its sub-services.
            let urn = ServiceUrn::from(text);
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
    Ok(vec![(text, is_prefix)])
}

/// In the form of TS 29.571 5.3.2. The error completes a sentence about the value.
fn identity(fact: Fact, text: &str, is_prefix: bool) -> Result<String, String> {
    let is_digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    let compact: String = text.split_whitespace().collect();
    let (kind, rest) = compact.split_once('-').unwrap_or_default();
    let lengths = match (fact, kind.to_ascii_lowercase().as_str()) {
        (Fact::Supi, "imsi") | (Fact::Gpsi, "msisdn") => 5..=15,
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
            return identity(fact, &format!("msisdn-{}", number.replace('-', "")), is_prefix);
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
    if is_digits(rest) && (lengths.contains(&rest.len()) || is_prefix && rest.len() < *lengths.end()) {
        return Ok(compact.to_ascii_lowercase());
    }
    let count = if lengths.start() == lengths.end() { lengths.end().to_string() } else { "5 to 15".into() };
    Err(format!("should have {count} digits after `{kind}-`, or end with `*`"))
}
