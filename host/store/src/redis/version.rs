use std::{cmp::Reverse, fmt};

/// Writers that a version remembers.
const WRITERS: usize = 8;

/// Names one state of a record, and tells which others led to it.
///
/// A count would not do. After a failover, two replicas can make different states from one.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Version(
    /// Each writer's last write, the latest first.
    Vec<Stamp>,
);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Stamp {
    writer: u64,
    /// In microseconds. It rises with each write, whatever the clocks say.
    time: u64,
}

impl Version {
    /// When it was written, in microseconds since 1970.
    pub fn time(&self) -> u64 {
        self.0.first().map_or(0, |stamp| stamp.time)
    }

    /// Who wrote it.
    pub fn writer(&self) -> Option<u64> {
        self.0.first().map(|stamp| stamp.writer)
    }

    /// Whether it is `other`, or came from it.
    pub fn includes(&self, other: &Self) -> bool {
        let forgotten = self.0.get(WRITERS - 1).map_or(0, |oldest| oldest.time);
        let last = |writer| self.0.iter().find(|own| own.writer == writer).map_or(forgotten, |own| own.time);
        other.0.iter().all(|stamp| stamp.time <= last(stamp.writer))
    }

    /// For a state that has all that both have.
    #[must_use]
    pub fn and(&self, other: &Self) -> Self {
        let (mut all, mut stamps) = ([&self.0[..], &other.0].concat(), Vec::<Stamp>::new());
        all.sort_by_key(|stamp| Reverse(stamp.time));
        for stamp in all {
            if stamps.len() < WRITERS && stamps.iter().all(|later| later.writer != stamp.writer) {
                stamps.push(stamp);
            }
        }
        Self(stamps)
    }

    /// The one that follows, if `writer` writes no earlier than `time`.
    #[must_use]
    pub fn next(&self, writer: u64, time: u64) -> Self {
        self.and(&Self(vec![Stamp { writer, time: time.max(self.time().saturating_add(1)) }]))
    }

    pub(super) fn parse(text: &str) -> Option<Self> {
        let stamp = |text: &str| {
            let (writer, time) = text.split_once('@')?;
            Some(Stamp { writer: u64::from_str_radix(writer, 16).ok()?, time: time.parse().ok()? })
        };
        text.split(' ').map(stamp).collect::<Option<_>>().map(Self)
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let space = |index| if index == 0 { "" } else { " " };
        self.0
            .iter()
            .enumerate()
            .try_for_each(|(at, it)| write!(f, "{}{:x}@{}", space(at), it.writer, it.time))
    }
}

#[test]
fn a_version_includes_those_that_led_to_it_and_no_other() {
    // More writers than it remembers, whose clocks stand still.
    let mut line = vec![Version::default()];
    (1..20).for_each(|writer| line.push(line.last().unwrap().next(writer % 11, 5)));
    for (at, version) in line.iter().enumerate().skip(1) {
        assert_eq!(Version::parse(&version.to_string()).as_ref(), Some(version));
        assert!(line.iter().enumerate().all(|(other, it)| version.includes(it) == (other <= at)), "{at}");
        let rival = line[at - 1].next(99, 5);
        assert!(
            !rival.includes(version) && !version.includes(&rival) && version.and(&rival).includes(&rival)
        );
    }
}
