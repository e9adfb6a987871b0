use std::sync::LazyLock;

/// For each partition, a hash tag whose slot is in that partition's 256th of all slots.
static TAGS: LazyLock<Vec<String>> = LazyLock::new(|| {
    let tag = |partition| {
        (0u32..).map(|salt| format!("{partition}.{salt}")).find(|tag| slot_of(tag) / 64 == partition)
    };
    (0..256).filter_map(tag).collect()
});

/// Where a record or an index is.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    /// Keys of one partition are on one shard. The few that concern everyone have none.
    pub partition: Option<u8>,
    /// What it is called within its partition.
    pub name: String,
}

impl Key {
    /// A key in a partition.
    pub fn new(partition: u8, name: impl Into<String>) -> Self {
        Self { partition: Some(partition), name: name.into() }
    }

    /// One that concerns everyone.
    pub fn common(name: impl Into<String>) -> Self {
        Self { partition: None, name: name.into() }
    }

    /// Outside a cluster it begins as release 1's did, so that an ACL for those still fits.
    pub(super) fn text(&self, is_sharded: bool) -> String {
        match self.partition {
            Some(_) if is_sharded => format!("arpeggio:{{{}}}:{}", tag(self.partition), self.name),
            Some(partition) => format!("{{arpeggio}}:{partition}:{}", self.name),
            None => format!("{{arpeggio}}:{}", self.name),
        }
    }
}

fn tag(partition: Option<u8>) -> &'static str {
    partition.and_then(|partition| TAGS.get(usize::from(partition))).map_or("arpeggio", String::as_str)
}

pub(super) fn slot(partition: Option<u8>) -> u16 {
    slot_of(tag(partition))
}

fn slot_of(tag: &str) -> u16 {
    crc16::State::<crc16::XMODEM>::calculate(tag.as_bytes()) % 16384
}
