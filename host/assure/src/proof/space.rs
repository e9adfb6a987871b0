//! All requests at once: the variables of every fact, and what the host guarantees about them.

use arpeggio_engine::{MissingServUrn, Network, model::*};
use arpeggio_rules::{Fact, Form, Scope, key};

use super::{
    bounds::{Bounds, COMPONENTS, LONGEST_SINCE, TIME_BITS},
    input::{Assignment, Input, Text},
};
use crate::symbolic::{Bit, Circuits, Logic, constant};

/// Results that may be left open.
const SPARE_WORDS: usize = 40;
const PLMN_BITS: usize = 21;

pub(super) struct Space<'a> {
    pub(super) logic: &'a Logic,
    pub(super) circuits: &'a Circuits<'a>,
    /// An input's place here is its field.
    pub(super) inputs: Vec<Input<'a>>,
    pub(super) switches: &'a [String],
    pub(super) is_emergency_call: Bit,
    /// What holds for every request that the host reads from 3GPP's bodies.
    laws: Vec<Bit>,
    /// What makes an example look like a real request.
    manners: Vec<Bit>,
    plain: Assignment,
}

/// Hands out variables. Their order decides how large the diagrams get.
struct Variables<'a> {
    logic: &'a Logic,
    by_field: Vec<Vec<(u32, Bit)>>,
    count: u32,
}

/// The variables of one fact.
struct Raw {
    is_present: Bit,
    word: Vec<Bit>,
    length: Vec<Bit>,
    bytes: Vec<Vec<Bit>>,
}

impl Variables<'_> {
    /// Words of a field and a width each, with their bits side by side so that they are cheap to compare.
    fn interleaved(&mut self, words: &[(usize, usize)]) -> Vec<Vec<Bit>> {
        let mut bits: Vec<_> = words.iter().map(|&(_, width)| constant(0, width)).collect();
        for at in (0..64).rev() {
            for (&(field, _), word) in words.iter().zip(&mut bits).filter(|((_, width), _)| at < *width) {
                word[at] = self.logic.variable(self.count, field);
                self.by_field[field].push((self.count, word[at]));
                self.count += 1;
            }
        }
        bits
    }

    fn word(&mut self, field: usize, width: usize) -> Vec<Bit> {
        self.interleaved(&[(field, width)]).concat()
    }

    /// Rates and places get the rest of theirs later.
    fn raw(&mut self, field: usize, fact: Fact, bounds: &Bounds) -> Raw {
        use Fact::*;
        let is_always_there =
            matches!(
                fact,
                Switch | EmergencySession | Established | Roaming | Slice | MessagePriority | Time | Dnn
            ) || matches!(fact, IdentitiesRequested | MediaType | MediaNumber | MediaUsage | Operation)
                || matches!(fact, SubscribedMayPreempt | SubscribedPreemptable);
        let is_present = if is_always_there { Bit::TRUE } else { self.word(field, 1)[0] };
        let width = match (fact, fact.form()) {
            (MediaNumber, _) => 0,
            (SinceEmergencyCall, _) => bits_for(LONGEST_SINCE),
            (_, Form::Flag | Form::Switch) => 1,
            (_, Form::Number(_, most)) => bits_for(most),
            (_, Form::Names(_)) => bits_for(Input::cases(fact)),
            (_, Form::Priority) => 5,
            (_, Form::Time) => TIME_BITS,
            (_, Form::Slice) => 9 + key::SD_BITS as usize,
            _ => 0,
        };
        let (word, most) = (self.word(field, width), bounds.bytes(fact).unwrap_or(0));
        let length = self.word(field, bits_for(most as u64));
        let mut bytes: Vec<_> = (0..most).map(|_| self.word(field, 7)).collect();
        // A URN is taken apart from its end.
        if fact == Urn {
            bytes.reverse();
        }
        Raw { is_present, word, length, bytes }
    }
}

fn bits_for(most: u64) -> usize {
    (u64::BITS - most.leading_zeros()) as usize
}

impl Space<'_> {
    pub(super) fn with<T>(
        logic: &Logic,
        bounds: &Bounds,
        switches: &[String],
        network: &Network,
        work: impl FnOnce(&Space) -> T,
    ) -> T {
        let is_derived = |fact: &Fact| {
            matches!(fact, Fact::Switch | Fact::Emergency | Fact::EmergencyCall | Fact::Media | Fact::Hours)
        };
        let own = Fact::ALL.iter().copied().filter(|fact| !is_derived(fact));
        let (of_components, others): (Vec<_>, Vec<_>) =
            own.partition(|fact| fact.scope() == Scope::Component);
        let mut facts: Vec<_> = (0..switches.len()).map(|index| (Fact::Switch, index)).collect();
        facts.extend(others.iter().map(|&fact| (fact, 0)));
        facts.extend((0..COMPONENTS).flat_map(|index| of_components.iter().map(move |&fact| (fact, index))));

        let mut variables = Variables { logic, by_field: vec![Vec::new(); facts.len() + 1], count: 0 };
        let mut raws: Vec<_> =
            facts.iter().enumerate().map(|(field, &(fact, _))| variables.raw(field, fact, bounds)).collect();
        let group = |width: &dyn Fn(Fact) -> Option<usize>| {
            Vec::from_iter(
                facts.iter().enumerate().filter_map(|(field, &(fact, _))| Some((field, width(fact)?))),
            )
        };
        let numbers = group(&|fact| {
            if fact == Fact::MediaNumber { Some(32) } else { (fact.form() == Form::Rate).then_some(64) }
        });
        let mut words = variables.interleaved(&[&numbers[..], &[(facts.len(), 64); SPARE_WORDS]].concat());
        let spare = words.split_off(numbers.len());
        numbers.iter().zip(words).for_each(|(&(field, _), word)| raws[field].word = word);
        let places =
            group(&|fact| matches!(fact, Fact::ServingPlmn | Fact::Tai | Fact::Cell).then_some(PLMN_BITS));
        for (&(field, _), plmn) in places.iter().zip(variables.interleaved(&places)) {
            let within = match facts[field].0 {
                Fact::Tai => key::TAC_BITS,
                Fact::Cell => key::CELL_BITS,
                _ => 0,
            };
            raws[field].word = [variables.word(field, within as usize), plmn].concat();
        }

        let circuits = Circuits::new(logic, spare);
        let inputs = facts.into_iter().zip(raws).zip(variables.by_field);
        let inputs = inputs
            .map(|(((fact, index), raw), variables)| input(&circuits, fact, index, raw, variables))
            .collect();
        let (laws, manners, plain) = (Vec::new(), Vec::new(), vec![false; variables.count as usize]);
        let mut space = Space {
            logic,
            circuits: &circuits,
            inputs,
            switches,
            is_emergency_call: Bit::FALSE,
            laws,
            manners,
            plain,
        };
        let urn = space.the(Fact::Urn);
        space.is_emergency_call =
            logic.and(urn.is_present, logic.or(urn.is_text(b"sos"), urn.starts_with(b"sos.")));
        (space.laws, space.manners, space.plain) =
            (space.laws(network), space.manners(network), space.plain(network));
        work(&space)
    }

    pub(super) fn get(&self, fact: Fact, index: usize) -> &Input<'_> {
        &self.inputs[self.inputs.iter().position(|it| (it.fact, it.index) == (fact, index)).unwrap_or(0)]
    }

    pub(super) fn the(&self, fact: Fact) -> &Input<'_> {
        self.get(fact, 0)
    }

    pub(super) fn flag(&self, fact: Fact) -> Bit {
        self.the(fact).word[0]
    }

    /// A request in the region, as near to `start` as is cheap to find. A law is brought in only once
    /// an example breaks it.
    pub(super) fn near(&self, mut region: Bit, start: &Assignment) -> Option<Assignment> {
        loop {
            let mut assignment = start.clone();
            if !self.logic.satisfy(region, &mut assignment) {
                return None;
            }
            match self.laws.iter().find(|&&law| !self.logic.holds(law, &assignment)) {
                Some(&law) => region = self.logic.and(region, law),
                None => return Some(assignment),
            }
        }
    }

    pub(super) fn any_in(&self, region: Bit) -> Option<Assignment> {
        self.near(region, &self.plain)
    }

    /// A request in the region that looks as usual as it can.
    pub(super) fn example(&self, mut region: Bit) -> Option<Assignment> {
        let (mut example, mut untried) = (self.any_in(region)?, self.manners.clone());
        while let Some(at) = untried.iter().position(|&manner| !self.logic.holds(manner, &example)) {
            let narrower = self.logic.and(region, untried.remove(at));
            if let Some(better) = self.any_in(narrower) {
                (region, example) = (narrower, better);
            }
        }
        Some(example)
    }

    /// Puts back the plain value of each fact, as far as `suits` allows.
    pub(super) fn simplified(
        &self,
        mut example: Assignment,
        suits: impl Fn(&Assignment) -> bool,
    ) -> Assignment {
        // Whether the session is an emergency one, and whether it roams, follow from other facts.
        let tied =
            [&[Fact::Dnn, Fact::EmergencySession][..], &[Fact::Supi, Fact::ServingPlmn, Fact::Roaming]];
        let tied = tied.map(|facts| facts.iter().map(|&fact| self.the(fact)).collect());
        for inputs in tied.into_iter().chain(self.inputs.iter().map(|input| vec![input])) {
            let mut plainer = example.clone();
            let levels = inputs.iter().flat_map(|input| &input.variables).map(|&(level, _)| level as usize);
            levels.for_each(|level| plainer[level] = self.plain[level]);
            if self.laws.iter().all(|&law| self.logic.holds(law, &plainer)) && suits(&plainer) {
                example = plainer;
            }
        }
        example
    }

    /// Every third leans to large numbers, and every third to small ones.
    pub(super) fn random(&self, seed: u64) -> Assignment {
        let (mut random, ones) = (fastrand::Rng::with_seed(seed), [250, 128, 24][seed as usize % 3]);
        self.plain.iter().map(|_| random.u8(..) < ones).collect()
    }

    /// `Network::classify` and `Network::service`, as formulas.
    fn laws(&self, network: &Network) -> Vec<Bit> {
        let (logic, supi, serving) = (self.logic, self.the(Fact::Supi), self.the(Fact::ServingPlmn));
        let is_sos_dnn = network.emergency_dnns.iter().map(|dnn| {
            let mut session = Session::ims().with_dnn(dnn);
            network.classify(&mut session);
            self.the(Fact::Dnn).is_text(session.dnn.as_bytes())
        });
        let homes = || network.home_plmns.iter();
        let is_ours = logic
            .any(homes().map(|home| supi.starts_with(format!("imsi-{}", home.codes().concat()).as_bytes())));
        let is_inbound = logic.all([supi.is_present, supi.starts_with(b"imsi-"), !is_ours]);
        let is_abroad =
            logic.all(homes().map(|&home| !serving.is(key::plmn(home))).chain([serving.is_present]));
        let is_outbound = logic.all([!is_inbound, supi.is_present, is_abroad]);

        let mut laws: Vec<_> = self.inputs.iter().map(|input| input.domain).collect();
        laws.extend([
            !logic.xor(self.flag(Fact::EmergencySession), logic.any(is_sos_dnn)),
            !logic.xor(self.the(Fact::Roaming).is(Roaming::Inbound as u64), is_inbound),
            !logic.xor(self.the(Fact::Roaming).is(Roaming::Outbound as u64), is_outbound),
        ]);
        if network.missing_serv_urn == MissingServUrn::AssumeSos {
            laws.push(logic.or(!self.flag(Fact::EmergencySession), self.the(Fact::Urn).is_present));
        }
        for input in &self.inputs {
            if let Form::Names(names) = input.fact.form() {
                let in_wit = names.iter().take(Input::cases(input.fact) as usize);
                laws.push(!logic.any(in_wit.map(|name| input.is_in_any_case(name))));
            }
        }
        laws
    }

    fn manners(&self, network: &Network) -> Vec<Bit> {
        let (logic, supi) = (self.logic, self.the(Fact::Supi));
        let is_imsi = logic.all([
            supi.is_present,
            supi.has_length(20),
            supi.starts_with(b"imsi-"),
            supi.consists_of(5, &[b'0'..=b'9']),
        ]);
        let mut manners = vec![self.the(Fact::Roaming).is(Roaming::Home as u64), is_imsi];
        for input in &self.inputs {
            match input.fact {
                Fact::MediaNumber => manners.push(input.is(input.index as u64 + 1)),
                Fact::MediaType => {
                    manners.extend([!input.is_named(MediaType::NAMES.len()), input.is_text(b"OTHER")])
                }
                Fact::Tai | Fact::Cell => manners.extend(network.home_plmns.first().map(|&home| {
                    self.circuits.is(&input.word[input.word.len() - PLMN_BITS..], key::plmn(home))
                })),
                _ if input.text.bytes.is_empty() => {}
                _ => manners.extend([
                    input.reaches(1),
                    input.consists_of(0, &[b'-'..=b'.', b'0'..=b'9', b'A'..=b'Z', b'a'..=b'z']),
                ]),
            }
        }
        let numbers = Vec::from_iter((0..COMPONENTS).map(|index| &self.get(Fact::MediaNumber, index).word));
        manners.extend(numbers.windows(2).map(|pair| self.circuits.less(pair[0], pair[1])));
        manners
    }

    /// An ordinary subscriber's voice call at home. What is absent has a value ready too.
    fn plain(&self, network: &Network) -> Assignment {
        let (home, arrival) = (network.home_plmns.first().copied().unwrap_or(Plmn::TEST), Arrival::default());
        let (mut plain, supi) = (self.plain.clone(), format!("imsi-{:0<14}1", home.codes().concat()));
        for input in &self.inputs {
            let number = match (input.fact, input.fact.form()) {
                (Fact::MediaNumber, _) => input.index as u64 + 1,
                (Fact::MessagePriority, _) => arrival.message_priority.into(),
                (Fact::SubscribedLevel | Fact::Subscribed5qi | Fact::FiveQi, _) => 9,
                (_, Form::Time) => arrival.time,
                (_, Form::Priority) => 1,
                (_, Form::Rate) => 64_000,
                (_, Form::Slice) => key::slice(Session::ims().slice),
                (_, Form::Plmn) => key::plmn(home),
                (_, Form::Tai) => key::tai(Tai { plmn: home, tac: 1 }),
                (_, Form::Cell) => key::cell(Cell { plmn: home, id: 1 }),
                _ => 0,
            };
            let text = match input.fact {
                Fact::Supi => &supi,
                Fact::Gpsi => "msisdn-12025550100",
                Fact::Pei => "imei-490154203237518",
                Fact::Dnn => "ims",
                Fact::Urn => "sos",
                Fact::MediaType => "OTHER",
                _ => "X-1",
            };
            let padded = format!("{text:0<0$}", input.text.bytes.len());
            let is_present = if input.fact == Fact::Supi { input.is_present } else { Bit::TRUE };
            for wish in [
                input.is(number),
                input.has_length(text.len()),
                input.has_at(0, padded.as_bytes()),
                is_present,
            ] {
                self.logic.satisfy(wish, &mut plain);
            }
        }
        plain
    }
}

fn input<'a>(
    circuits: &'a Circuits<'a>,
    fact: Fact,
    index: usize,
    raw: Raw,
    variables: Vec<(u32, Bit)>,
) -> Input<'a> {
    let (logic, most) = (circuits.logic, raw.bytes.len() as u64);
    // Not an assumption, so that a policy's own `to_lowercase` comes to nothing at once.
    let normal = |byte: Vec<Bit>| {
        let is_upper = circuits.between(&byte, b'A'.into(), b'Z'.into());
        let is_wrong = match fact {
            Fact::Urn => logic.or(is_upper, !circuits.between(&byte, b'!'.into(), b'~'.into())),
            Fact::Dnn => is_upper,
            _ => Bit::FALSE,
        };
        circuits.choose(is_wrong, &constant(b'a'.into(), 7), &byte)
    };
    // An empty identity or id is read as none.
    let least = u64::from(fact.form() == Form::Text && !matches!(fact, Fact::Dnn | Fact::Urn));
    let length = |length| match length {
        _ if length == most => !circuits.between(&raw.length, least, most - 1),
        _ if length < least => Bit::FALSE,
        _ => circuits.is(&raw.length, length),
    };
    let lengths = if most == 0 { Vec::new() } else { (0..=most).map(length).collect() };
    let text = Text { lengths, bytes: raw.bytes.into_iter().map(normal).collect() };
    let input = Input {
        circuits,
        fact,
        index,
        variables,
        is_present: raw.is_present,
        word: raw.word,
        text,
        domain: Bit::TRUE,
    };
    let word = &input.word;
    let domain = match (fact, fact.form()) {
        (Fact::Urn, _) => !input.starts_with(b"urn:service:"),
        (Fact::SinceEmergencyCall, _) => circuits.between(word, 0, LONGEST_SINCE),
        (Fact::Roaming | Fact::AccessType, _) => circuits.between(word, 0, Input::cases(fact) - 1),
        (_, Form::Number(least, most)) => circuits.between(word, least, most),
        (_, Form::Priority) => circuits.between(word, 1, 16),
        (_, Form::Slice) => {
            logic.or(word[key::SD_BITS as usize], circuits.is(&word[..key::SD_BITS as usize], 0))
        }
        (_, Form::Plmn | Form::Tai | Form::Cell) => {
            let (mnc, rest) = word[word.len() - PLMN_BITS..].split_at(key::MNC_BITS as usize);
            let fits = logic.choose(rest[0], circuits.between(mnc, 0, 999), circuits.between(mnc, 0, 99));
            logic.and(fits, circuits.between(&rest[1..], 0, 999))
        }
        _ => Bit::TRUE,
    };
    Input { domain, ..input }
}
