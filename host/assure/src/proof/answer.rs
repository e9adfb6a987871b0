//! Reads what a policy has answered, for every request at once, and checks it as the host does.

use arpeggio_engine::model::*;
use arpeggio_rules::Point;
use arpeggio_text::one_line;

use super::{bounds::Shape, input::Split};
use crate::symbolic::{Bit, Op, Path, State, Stop, Value, Value::Known, Values};

/// The different strings that one part of an answer may be.
const MOST_TEXTS: usize = 4096;
/// No item of a list takes the host more bytes.
const ITEM_BYTES: u64 = 48;

/// Every condition here is meant within the state's path.
pub(super) struct Reader<'a> {
    values: &'a Values<'a>,
    state: &'a State<'a>,
    /// The bytes that an answer may have, and that the largest could still add.
    limit: u64,
    left: Option<u64>,
    pub(super) malformed: Bit,
}

impl<'a> Reader<'a> {
    pub(super) fn new(values: &'a Values<'a>, state: &'a State<'a>, limit: u64) -> Self {
        Self { values, state, limit, left: Some(limit), malformed: Bit::FALSE }
    }

    pub(super) fn may_be_too_large(&self) -> bool {
        self.left.is_none()
    }

    /// For each flow, the verdict as if that flow were the only one. It means nothing where the answer
    /// is malformed.
    pub(super) fn verdicts(&mut self, address: Value, shape: Shape) -> Vec<Split<Verdict<Grant>>> {
        let mut flows = vec![Split::new(); shape.flows()];
        for (when, at) in self.values.constants(address, &self.state.path) {
            // Both kinds of answer are a result of 20 bytes, a reason and a list.
            let when = self.inside(when, at, 36, 4);
            self.reason(when, at + 20);
            let five_qis = self.five_qis(when, at + 28);
            for (when, tag) in self.number(when, at, 1) {
                match (tag, shape.point) {
                    (0, Point::Service) => {
                        self.service(when, at + 4, &five_qis, shape.components, &mut flows)
                    }
                    (0, _) => flows[0].extend(
                        self.arp(when, at + 4).into_iter().map(|(when, arp)| (when, Ok(Grant::Flow(arp)))),
                    ),
                    (1, _) => {
                        let rejections = self.rejection(when, at + 4);
                        flows.iter_mut().for_each(|flow| {
                            flow.extend(rejections.iter().map(|(when, it)| (*when, Err(it.clone()))))
                        });
                    }
                    _ => self.refuse(when),
                }
            }
        }
        flows
    }

    fn refuse(&mut self, when: Bit) {
        self.malformed = self.values.logic.or(self.malformed, when);
    }

    fn path(&self, when: Bit) -> Option<Path> {
        self.state.path.narrowed(self.values.logic, when)
    }

    fn number(&self, when: Bit, at: u64, size: usize) -> Split<u64> {
        let value = self.state.memory.load(self.values, at, size);
        let each = self.path(when).map(|path| self.values.constants(value, &path)).unwrap_or_default();
        each.into_iter().map(|(condition, number)| (self.values.logic.and(when, condition), number)).collect()
    }

    fn flag(&self, when: Bit, at: u64) -> Split<bool> {
        let (logic, value) = (self.values.logic, self.state.memory.load(self.values, at, 1));
        let Some(path) = self.path(when) else { return Split::new() };
        let is_set = self.values.is_set(value, &path);
        match [is_set, !is_set].map(|it| path.allows(logic, it)) {
            [true, true] => vec![(logic.and(when, is_set), true), (logic.and(when, !is_set), false)],
            [is_set, _] => vec![(when, is_set)],
        }
    }

    /// The part of `when` on which these bytes can be read.
    fn inside(&mut self, when: Bit, at: u64, size: u64, align: u64) -> Bit {
        let is_wrong = if at.is_multiple_of(align) {
            self.state.overruns(self.values, Known(at), Known(size))
        } else {
            Bit::TRUE
        };
        self.refuse(self.values.logic.and(when, is_wrong));
        self.values.logic.and(when, !is_wrong)
    }

    /// The address and the length of a string, or of a list whose items have this size and alignment.
    fn spans(&mut self, when: Bit, at: u64, size: u64, align: u64) -> Split<(u64, u64)> {
        let (mut spans, mut largest) = (Split::new(), 0);
        for (when, address) in self.number(when, at, 4) {
            for (when, length) in self.number(when, at + 4, 4) {
                if length > self.limit {
                    self.refuse(when);
                } else {
                    largest = largest.max(if size == 1 { length } else { length * ITEM_BYTES });
                    spans.push((self.inside(when, address, length * size, align), (address, length)));
                }
            }
        }
        self.left = self.left.and_then(|left| left.checked_sub(largest));
        spans
    }

    /// Each string that these bytes can be.
    fn spell(&mut self, when: Bit, (address, length): (u64, u64)) -> Split<String> {
        let mut starts = Vec::from_iter(self.path(when).map(|_| (when, Vec::new())));
        for at in address..address + length {
            if let Known(byte) = self.state.memory.load(self.values, at, 1) {
                starts.iter_mut().for_each(|(_, start)| start.push(byte as u8));
                continue;
            }
            let longer = |(when, start): &(Bit, Vec<u8>)| {
                Vec::from_iter(
                    self.number(*when, at, 1)
                        .into_iter()
                        .map(|(when, byte)| (when, [start, &[byte as u8][..]].concat())),
                )
            };
            starts = starts.iter().flat_map(longer).collect();
            if starts.len() > MOST_TEXTS {
                self.values
                    .logic
                    .stop(Stop::Beyond("a string in its answer can be too many different ones".into()));
                return Split::new();
            }
        }
        starts
            .into_iter()
            .filter_map(|(when, bytes)| {
                String::from_utf8(bytes).map_err(|_| self.refuse(when)).ok().map(|it| (when, it))
            })
            .collect()
    }

    fn texts(&mut self, when: Bit, at: u64) -> Split<String> {
        self.spans(when, at, 1, 1).into_iter().flat_map(|(when, span)| self.spell(when, span)).collect()
    }

    /// Checks a string that may repeat a fact, and so be too many to spell. Only those are spelt, and
    /// returned, that are not ASCII with a visible character near the start.
    fn unusual_texts(&mut self, when: Bit, at: u64) -> Split<String> {
        let (values, logic, mut unusual) = (self.values, self.values.logic, Split::new());
        for (when, (address, length)) in self.spans(when, at, 1, 1) {
            let Some(path) = self.path(when) else { continue };
            let below = |at, limit: u8| {
                values.test(Op::LtU, self.state.memory.load(values, at, 1), Known(limit.into()), &path)
            };
            let is_ascii = logic.all(
                (address..address + length).map(|at| below(at, 0x80)).filter(|&it| path.allows(logic, !it)),
            );
            let mut is_blank = Bit::TRUE;
            for at in address..address + length.min(100) {
                is_blank = logic.and(is_blank, logic.or(below(at, b'!'), !below(at, 0x7f)));
                if !path.allows(logic, is_blank) {
                    is_blank = Bit::FALSE;
                    break;
                }
            }
            unusual.extend(self.spell(logic.and(when, logic.or(!is_ascii, is_blank)), (address, length)));
        }
        unusual
    }

    fn reason(&mut self, when: Bit, at: u64) {
        for (when, reason) in self.unusual_texts(when, at) {
            if one_line(&reason, 200).trim().is_empty() {
                self.refuse(when);
            }
        }
    }

    /// The value of the first extension that chooses 5QIs.
    fn five_qis(&mut self, when: Bit, at: u64) -> Split<Option<String>> {
        let (logic, mut found) = (self.values.logic, Split::new());
        for (when, (address, count)) in self.spans(when, at, 16, 4) {
            let mut is_sought = when;
            for at in (0..count).map(|index| address + 16 * index) {
                let keys = self.texts(when, at).into_iter().filter(|(_, key)| key == extension::FIVE_QIS);
                let is_it = logic.and(is_sought, logic.any(keys.map(|(when, _)| when)));
                found.extend(self.texts(is_it, at + 8).into_iter().map(|(when, list)| (when, Some(list))));
                self.unusual_texts(logic.and(when, !is_it), at + 8);
                is_sought = logic.and(is_sought, !is_it);
            }
            found.push((is_sought, None));
        }
        found
    }

    fn arp(&mut self, when: Bit, at: u64) -> Split<Arp> {
        let mut arps = Split::new();
        for (when, level) in self.number(when, at, 1) {
            let Some(level) = Level::new(level as u8) else {
                self.refuse(when);
                continue;
            };
            for (when, may_preempt) in self.flag(when, at + 1) {
                arps.extend(
                    self.flag(when, at + 2)
                        .into_iter()
                        .map(|(when, preemptable)| (when, Arp { level, may_preempt, preemptable })),
                );
            }
        }
        arps
    }

    fn service(
        &mut self,
        when: Bit,
        at: u64,
        five_qis: &Split<Option<String>>,
        components: usize,
        flows: &mut [Split<Verdict<Grant>>],
    ) {
        let (logic, mut choices) = (self.values.logic, Split::new());
        for (is_it, list) in five_qis {
            match list.as_deref().map_or(Some(vec![None; flows.len()]), |list| chosen(list, components)) {
                Some(each) => choices.push((*is_it, each)),
                None => self.refuse(logic.and(when, *is_it)),
            }
        }
        for (when, (address, count)) in self.spans(when, at, 4, 1) {
            if count != components as u64 {
                self.refuse(when);
                continue;
            }
            for (when, discloses) in self.flag(when, at + 8) {
                let grant = |media: Option<MediaGrant>| {
                    let mut grant = ServiceGrant::new(media.into_iter().collect());
                    grant.disclose_identities = discloses;
                    Ok(Grant::Service(grant))
                };
                if components == 0 {
                    flows[0].push((when, grant(None)));
                }
                for (index, at) in (address..).step_by(4).take(components).enumerate() {
                    for (when, arp) in self.arp(when, at) {
                        for (when, is_free) in self.flag(when, at + 3) {
                            let mut media = MediaGrant::from(arp);
                            media.free_of_charge = is_free;
                            for (is_it, each) in &choices {
                                media.five_qi = each[index];
                                flows[index].push((logic.and(when, *is_it), grant(Some(media))));
                            }
                        }
                    }
                }
            }
        }
    }

    fn rejection(&mut self, when: Bit, at: u64) -> Split<Rejection> {
        let mut rejections = Split::new();
        for (when, cause) in self.texts(when, at) {
            let is_sendable = (1..=64).contains(&cause.len())
                && cause.bytes().all(|it| matches!(it, b'A'..=b'Z' | b'0'..=b'9' | b'_'));
            let rejection = Rejection::from(cause);
            for (when, tag) in self.number(when, at + 8, 1) {
                let later = |(when, seconds)| (when, rejection.clone().with_retry_after(seconds as u32));
                match tag {
                    0 if is_sendable => rejections.push((when, rejection.clone())),
                    1 if is_sendable => {
                        rejections.extend(self.number(when, at + 12, 4).into_iter().map(later))
                    }
                    _ => self.refuse(when),
                }
            }
        }
        rejections
    }
}

/// A 5QI or none for each component.
fn chosen(list: &str, components: usize) -> Option<Vec<Option<u8>>> {
    let one = |text: &str| match text {
        "" => Some(None),
        _ => text
            .parse()
            .ok()
            .filter(|_| text.len() <= 3 && text.bytes().all(|it| it.is_ascii_digit()))
            .map(Some),
    };
    (list.split(',').count() == components.max(1))
        .then(|| list.split(',').take(components).map(one).collect())?
}
