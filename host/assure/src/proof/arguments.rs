//! Puts unknown facts into a policy's memory, as the canonical ABI lays them out.
//!
//! Each string gets room for its greatest length, whether or not it is there, so that no address
//! depends on the request.

use arpeggio_engine::model::{Switches, extension};
use arpeggio_rules::{Fact, Point, key};

use super::{
    bounds::{LONGEST_SINCE, Shape},
    input::Input,
    space::Space,
};
use crate::symbolic::{Bit, Byte, End, Machine, Op, State, Stop, Value, Value::Known, Values, constant};

/// A value of one of the WIT's types.
pub(super) enum Term {
    /// With its size.
    Number(Value, usize),
    /// Its length and its bytes.
    Text(Value, Vec<Value>),
    Record(Vec<Term>),
    /// Its tag, and the one payload that it can have with the condition for that.
    Variant(Value, Bit, Box<Term>),
    /// Those items whose condition holds.
    List(Vec<(Bit, Term)>),
}

impl Term {
    fn align(&self) -> usize {
        match self {
            Self::Number(_, size) => *size,
            Self::Text(..) | Self::List(_) => 4,
            Self::Record(fields) => fields.iter().map(Self::align).max().unwrap_or(1),
            Self::Variant(.., payload) => payload.align(),
        }
    }
}

/// The arguments of a decision, in the order of the WIT's fields.
pub(super) struct Arguments<'a> {
    pub(super) space: &'a Space<'a>,
    pub(super) values: &'a Values<'a>,
}

impl Arguments<'_> {
    pub(super) fn of(&self, shape: Shape, declared: &Switches) -> Term {
        let question = match shape.point {
            Point::Session => None,
            Point::Service => Some(self.service(shape.components)),
            Point::UeRequest => Some(Term::Record(vec![
                self.variant(self.space.the(Fact::Operation)),
                self.fact(Fact::FiveQi, 0, 1),
                self.rates(Fact::GuaranteedUplink, Fact::GuaranteedDownlink, 0),
            ])),
        };
        Term::Record(
            [self.session()].into_iter().chain(question).chain([self.context(shape, declared)]).collect(),
        )
    }

    fn session(&self) -> Term {
        let the = |fact| self.space.the(fact);
        let (sd, sst) = the(Fact::Slice).word.split_at(key::SD_BITS as usize);
        let place = |fact, bits: u32, size| {
            let (code, plmn) = the(fact).word.split_at(bits as usize);
            self.option(the(fact).is_present, Term::Record(vec![self.plmn(plmn), self.number(code, size)]))
        };
        let level = the(Fact::SubscribedLevel);
        let flags =
            [Fact::SubscribedMayPreempt, Fact::SubscribedPreemptable].map(|fact| self.fact(fact, 0, 1));
        Term::Record(vec![
            self.fact(Fact::EmergencySession, 0, 1),
            self.text(the(Fact::Dnn)),
            Term::Record(vec![self.number(&sst[1..], 1), self.option(sst[0], self.number(sd, 4))]),
            self.optional_text(Fact::Supi),
            self.optional_text(Fact::Gpsi),
            self.optional_text(Fact::Pei),
            self.option(the(Fact::ServingPlmn).is_present, self.plmn(&the(Fact::ServingPlmn).word)),
            Term::Number(self.tag(the(Fact::Roaming)), 1),
            self.option(the(Fact::AccessType).is_present, Term::Number(self.tag(the(Fact::AccessType)), 1)),
            self.option(the(Fact::RatType).is_present, self.variant(the(Fact::RatType))),
            place(Fact::Tai, key::TAC_BITS, 4),
            place(Fact::Cell, key::CELL_BITS, 8),
            self.fact(Fact::Subscribed5qi, 0, 1),
            self.option(
                level.is_present,
                Term::Record([self.number(&level.word, 1)].into_iter().chain(flags).collect()),
            ),
        ])
    }

    fn service(&self, components: usize) -> Term {
        let media = |index| {
            Term::Record(vec![
                self.fact(Fact::MediaNumber, index, 4),
                self.variant(self.space.get(Fact::MediaType, index)),
                self.variant(self.space.get(Fact::MediaUsage, index)),
                self.rates(Fact::MaxUplink, Fact::MaxDownlink, index),
                self.rates(Fact::MinUplink, Fact::MinDownlink, index),
                self.fact(Fact::MediaResPrio, index, 1),
                self.fact(Fact::MediaMayPreempt, index, 1),
                self.fact(Fact::MediaPreemptable, index, 1),
            ])
        };
        let mut fields = vec![self.number(&[self.space.is_emergency_call], 1)];
        let texts = [Fact::Urn, Fact::AfAppId, Fact::MpsId, Fact::McsId, Fact::McpttId, Fact::McVideoId];
        fields.extend(texts.map(|fact| self.optional_text(fact)));
        fields.extend([Fact::ResPrio, Fact::IdentitiesRequested].map(|fact| self.fact(fact, 0, 1)));
        fields.push(Term::List((0..components).map(|index| (Bit::TRUE, media(index))).collect()));
        Term::Record(fields)
    }

    fn context(&self, shape: Shape, declared: &Switches) -> Term {
        let fixed = |text: &str| {
            Term::Text(Known(text.len() as u64), text.bytes().map(|byte| Known(byte.into())).collect())
        };
        let switches = self.space.switches.iter().enumerate().filter(|(_, name)| declared.contains(name));
        let since = self.space.the(Fact::SinceEmergencyCall);
        let since = (shape.point == Point::Service).then(|| {
            (
                since.is_present,
                Term::Record(vec![fixed(extension::SINCE_EMERGENCY_CALL), self.decimal(&since.word)]),
            )
        });
        Term::Record(vec![
            self.fact(Fact::Time, 0, 8),
            self.fact(Fact::MessagePriority, 0, 1),
            self.fact(Fact::Established, 0, 1),
            Term::List(
                switches
                    .map(|(index, name)| (self.space.get(Fact::Switch, index).word[0], fixed(name)))
                    .collect(),
            ),
            Term::List(since.into_iter().collect()),
        ])
    }

    fn decimal(&self, word: &[Bit]) -> Term {
        let (circuits, values, places) = (self.space.circuits, self.values, LONGEST_SINCE.ilog10() + 1);
        let by = |op, word: &[Bit], divisor| {
            let word = [word, &constant(0, 32 - word.len())].concat();
            circuits.apply(op, &word, &constant(divisor, 32))
        };
        let digit = |place| {
            let digit = [by(Op::RemU, &by(Op::DivU, word, 10u64.pow(place)), 10), constant(0, 4)].concat();
            values.of_bits(&[&digit[..4], &constant(3, 2)].concat())
        };
        let digits: Vec<_> = (0..places).map(digit).collect();
        let has = |length: u32| {
            let most = if length == places { u64::MAX } else { 10u64.pow(length) - 1 };
            circuits.between(word, if length == 1 { 0 } else { 10u64.pow(length - 1) }, most)
        };
        let byte = |at| {
            values.of_cases(
                (1..=places).map(|length| (has(length), digits[length.saturating_sub(at + 1) as usize])),
            )
        };
        Term::Text(
            values.of_cases((1..=places).map(|length| (has(length), Known(length.into())))),
            (0..places).map(byte).collect(),
        )
    }

    fn number(&self, word: &[Bit], size: usize) -> Term {
        Term::Number(self.values.of_bits(word), size)
    }

    /// A number or a flag, which may be optional.
    fn fact(&self, fact: Fact, index: usize, size: usize) -> Term {
        let input = self.space.get(fact, index);
        let number = self.number(&input.word, size);
        if input.is_present == Bit::TRUE { number } else { self.option(input.is_present, number) }
    }

    fn option(&self, is_present: Bit, payload: Term) -> Term {
        Term::Variant(self.values.choose(is_present, Known(1), Known(0)), is_present, payload.into())
    }

    fn rates(&self, uplink: Fact, downlink: Fact, index: usize) -> Term {
        Term::Record(vec![self.fact(uplink, index, 8), self.fact(downlink, index, 8)])
    }

    fn plmn(&self, word: &[Bit]) -> Term {
        let (mnc, rest) = word.split_at(key::MNC_BITS as usize);
        Term::Record(vec![self.number(&rest[1..], 2), self.number(mnc, 2), self.number(&rest[..1], 1)])
    }

    fn text(&self, input: &Input) -> Term {
        let length = self
            .values
            .of_cases(input.text.lengths.iter().zip(0..).map(|(&is_it, length)| (is_it, Known(length))));
        Term::Text(length, input.text.bytes.iter().map(|byte| self.values.of_bits(byte)).collect())
    }

    fn optional_text(&self, fact: Fact) -> Term {
        self.option(self.space.the(fact).is_present, self.text(self.space.the(fact)))
    }

    fn tag(&self, input: &Input) -> Value {
        self.values.of_cases((0..=Input::cases(input.fact)).map(|case| (input.is(case), Known(case))))
    }

    fn variant(&self, input: &Input) -> Term {
        Term::Variant(self.tag(input), input.is(Input::cases(input.fact)), self.text(input).into())
    }
}

/// Makes the host's calls to a policy's allocator, in the host's order.
pub(super) struct Writer<'a, 'm> {
    pub(super) machine: &'a mut Machine<'m>,
    pub(super) state: State<'m>,
    pub(super) realloc: u32,
}

impl Writer<'_, '_> {
    /// Returns its address.
    pub(super) fn place(&mut self, term: &Term) -> Result<u64, Stop> {
        self.list(&[(Bit::TRUE, term)]).map(|(address, _)| address)
    }

    fn size(term: &Term) -> usize {
        let end = match term {
            Term::Number(_, size) => *size,
            Term::Text(..) | Term::List(_) => 8,
            Term::Record(fields) => {
                fields.iter().fold(0, |end: usize, it| end.next_multiple_of(it.align()) + Self::size(it))
            }
            Term::Variant(.., payload) => payload.align() + Self::size(payload),
        };
        end.next_multiple_of(term.align())
    }

    /// Appends the term to a block. Where it is not used, it is zeros.
    fn store(&mut self, term: &Term, is_used: Bit, block: &mut Vec<Byte>) -> Result<(), Stop> {
        let values = self.machine.values;
        let start = block.len().next_multiple_of(term.align());
        block.resize(start, Byte::ZERO);
        let mut put =
            |value, size| block.extend(&values.bytes(values.choose(is_used, value, Known(0)))[..size]);
        match term {
            Term::Number(value, size) => put(*value, *size),
            Term::Text(length, bytes) => {
                let address = self.allocate(*length, bytes.len(), 1)?;
                self.state
                    .memory
                    .write(address, &Vec::from_iter(bytes.iter().map(|&byte| values.bytes(byte)[0])));
                [Known(address), *length].into_iter().for_each(|word| put(word, 4));
            }
            Term::List(items) => {
                let (address, length) =
                    self.list(&Vec::from_iter(items.iter().map(|(is_there, item)| (*is_there, item))))?;
                [Known(address), length].into_iter().for_each(|word| put(word, 4));
            }
            Term::Record(fields) => fields.iter().try_for_each(|field| self.store(field, is_used, block))?,
            Term::Variant(tag, has_payload, payload) => {
                put(*tag, 1);
                self.store(payload, values.logic.and(is_used, *has_payload), block)?;
            }
        }
        block.resize(start + Self::size(term), Byte::ZERO);
        Ok(())
    }

    /// Returns its address and its length.
    fn list(&mut self, items: &[(Bit, &Term)]) -> Result<(u64, Value), Stop> {
        let (values, logic) = (self.machine.values, self.machine.values.logic);
        let (size, align) = items.first().map_or((0, 4), |(_, item)| (Self::size(item), item.align()));
        // For each item, and then for the end: where so many items come before it.
        let mut before = vec![vec![Bit::TRUE]];
        for (index, &(is_there, _)) in items.iter().enumerate() {
            let had = |count: Option<usize>| {
                count.and_then(|count| before[index].get(count).copied()).unwrap_or(Bit::FALSE)
            };
            let counts = (0..=index + 1)
                .map(|count| logic.choose(is_there, had(count.checked_sub(1)), had(Some(count))));
            before.push(counts.collect());
        }
        let times = |factor| {
            values.of_cases(
                before[items.len()].iter().zip(0..).map(|(&is_it, count)| (is_it, Known(count * factor))),
            )
        };
        let address = self.allocate(times(size as u64), items.len() * size, align)?;
        for (index, &(is_there, item)) in items.iter().enumerate() {
            let mut block = Vec::new();
            self.store(item, Bit::TRUE, &mut block)?;
            self.state.memory.write(address + (index * size) as u64, &vec![Byte::ZERO; size]);
            for (slot, &is_next) in before[index].iter().enumerate() {
                let (start, is_here) = (address + (slot * size) as u64, logic.and(is_there, is_next));
                if is_here == Bit::TRUE {
                    self.state.memory.write(start, &block);
                    continue;
                }
                for (at, word) in (start..).step_by(4).zip(block.chunks(4)) {
                    let word =
                        values.choose(is_here, values.of_bytes(word), self.state.memory.load(values, at, 4));
                    self.state.memory.write(at, &values.bytes(word)[..4]);
                }
            }
        }
        Ok((address, times(1)))
    }

    fn allocate(&mut self, size: Value, most: usize, align: usize) -> Result<u64, Stop> {
        let (values, arguments) =
            (self.machine.values, |size| [Known(0), Known(0), Known(align as u64), size]);
        if size != Known(most as u64) {
            // Only to see whether the allocator fails for some size.
            if let Some((state, address)) =
                self.machine.invoke(self.realloc, &arguments(size), self.state.clone())?
            {
                let overruns = state.overruns(values, address[0], size);
                self.machine.end_if(state, overruns, End::Trap);
            }
        }
        match self.machine.invoke(self.realloc, &arguments(Known(most as u64)), self.state.clone())? {
            Some((state, results))
                if let [Known(address)] = *results
                    && address.is_multiple_of(align as u64)
                    && state.overruns(values, Known(address), Known(most as u64)) == Bit::FALSE =>
            {
                self.state = state;
                Ok(address)
            }
            _ => Err(Stop::Beyond("its allocator has no fixed place for the largest request".into())),
        }
    }
}
