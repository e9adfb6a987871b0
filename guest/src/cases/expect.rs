//! Compares an answer with what a case expects.

use std::fmt::{Debug, Write};

use arpeggio_model::*;
use serde::Deserialize;

/// What a case says about the answer. Whatever it leaves out may be anything.
#[derive(Debug, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table such as { level = 1 }")]
pub(super) struct Expect {
    rejected: Option<String>,
    retry_after: Option<u32>,
    /// This and the next four hold for every flow.
    level: Option<Level>,
    may_preempt: Option<bool>,
    preemptable: Option<bool>,
    free_of_charge: Option<bool>,
    five_qi: Option<u8>,
    /// One for each media component.
    levels: Option<Vec<Level>>,
    identities: Option<bool>,
    /// A part of the reason.
    reason: Option<String>,
}

impl Expect {
    /// Refuses an expectation that could not fail, or not pass.
    pub(super) fn suits(&self, question: &Question) -> Result<(), &'static str> {
        let about_media = self.free_of_charge.is_some() || self.five_qi.is_some();
        let about_service = about_media || self.levels.is_some() || self.identities.is_some();
        let about_flows =
            about_media || self.level.is_some() || self.may_preempt.is_some() || self.preemptable.is_some();
        match question {
            _ if *self == Self::default() => Err("`expect` is empty; give at least `level` or `rejected`"),
            _ if self.rejected.is_some() && (about_service || about_flows) => {
                Err("`expect` has both `rejected` and what a grant would give")
            }
            _ if self.rejected.is_none() && self.retry_after.is_some() => {
                Err("`retry_after` needs `rejected`")
            }
            Question::Service(service) if service.media.is_empty() && about_flows => {
                Err("the service has no media, so no flow has a level; give it some, or expect `levels = []`")
            }
            Question::Service(_) => Ok(()),
            _ if about_service => {
                Err("`levels`, `free_of_charge`, `five_qi` and `identities` need a `service`")
            }
            _ => Ok(()),
        }
    }

    /// A row for each thing that is expected.
    fn compare(&self, answer: &Answer<Grant>) -> Vec<Row> {
        let mut rows = Rows::default();
        match (&self.rejected, &answer.verdict) {
            (Some(cause), Err(rejection)) => {
                rows.each("rejected", Some(cause.as_str()), [rejection.cause.as_ref()]);
                if let Some(seconds) = self.retry_after {
                    let found = rejection.retry_after.map_or("none".into(), |found| found.to_string());
                    rows.push(
                        "retry_after",
                        seconds.to_string(),
                        found,
                        rejection.retry_after == Some(seconds),
                    );
                }
            }
            (Some(cause), Ok(_)) => rows.push("answer", format!("403 {cause}"), "a grant".into(), false),
            (None, Err(rejection)) => {
                rows.push("answer", "a grant".into(), format!("403 {}", rejection.cause), false)
            }
            (None, Ok(grant)) => {
                let arps = grant.arps();
                let numbers =
                    |levels: &Vec<Level>| levels.iter().map(|level| level.get()).collect::<Vec<_>>();
                let found = numbers(&arps.iter().map(|arp| arp.level).collect());
                rows.each("level", self.level.map(Level::get), found.clone());
                rows.each("levels", self.levels.as_ref().map(numbers), [found]);
                rows.each("may_preempt", self.may_preempt, arps.iter().map(|arp| arp.may_preempt));
                rows.each("preemptable", self.preemptable, arps.iter().map(|arp| arp.preemptable));
                if let Grant::Service(grant) = grant {
                    rows.each(
                        "free_of_charge",
                        self.free_of_charge,
                        grant.media.iter().map(|m| m.free_of_charge),
                    );
                    rows.each("five_qi", self.five_qi.map(Some), grant.media.iter().map(|it| it.five_qi));
                    rows.each("identities", self.identities, [grant.disclose_identities]);
                }
            }
        }
        let part = self.reason.as_deref().unwrap_or_default();
        let expected = self.reason.as_ref().map(|part| format!("{part:?} in it")).unwrap_or_default();
        rows.push("reason", expected, format!("{:?}", answer.reason), answer.reason.contains(part));
        rows.0
    }
}

struct Row {
    key: &'static str,
    expected: String,
    found: String,
    agrees: bool,
}

#[derive(Default)]
struct Rows(Vec<Row>);

impl Rows {
    fn push(&mut self, key: &'static str, expected: String, found: String, agrees: bool) {
        self.0.push(Row { key, expected, found, agrees });
    }

    /// Every value that is found must be the expected one, and there must be one.
    fn each<T: PartialEq + Debug>(
        &mut self,
        key: &'static str,
        expected: Option<T>,
        found: impl IntoIterator<Item = T>,
    ) {
        let Some(expected) = expected else { return };
        let found: Vec<T> = found.into_iter().collect();
        let shown: Vec<String> = found.iter().map(|value| format!("{value:?}")).collect();
        let agrees = !found.is_empty() && found.iter().all(|value| *value == expected);
        self.push(key, format!("{expected:?}"), shown.join(", "), agrees);
    }
}

impl Expect {
    pub(super) fn check(&self, answer: &Answer<Grant>) -> Result<(), String> {
        let rows = self.compare(answer);
        if rows.iter().all(|row| row.agrees) {
            return Ok(());
        }
        let width = rows.iter().map(|row| row.expected.chars().count()).fold("expected".len(), usize::max);
        let mut table = format!("    {:14}  {:width$}  found", "", "expected");
        for Row { key, expected, found, agrees } in rows {
            let mark = if agrees { ' ' } else { '>' };
            let _ = write!(table, "\n  {mark} {key:14}  {expected:width$}  {found}");
        }
        Err(table)
    }
}
