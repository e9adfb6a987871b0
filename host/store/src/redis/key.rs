use std::sync::LazyLock;

/// For each group, a hash tag whose slot is in that group's 256th of all slots.
static TAGS: LazyLock<Vec<String>> = LazyLock::new(|| {
    let tag = |group| (0u32..).map(|salt| format!("{group}.{salt}")).find(|tag| slot_of(tag) / 64 == group);
    (0..256).filter_map(tag).collect()
});

/// Where a record or an index is.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    /// Keys of one group are on one shard. The few that concern everyone have none.
    pub group: Option<u8>,
    /// What it is called within its group.
    pub name: String,
}

impl Key {
    /// A key in a group.
    pub fn new(group: u8, name: impl Into<String>) -> Self {
        Self { group: Some(group), name: name.into() }
    }

    /// One that concerns everyone.
    pub fn common(name: impl Into<String>) -> Self {
        Self { group: None, name: name.into() }
    }

    /// Outside a cluster it begins as release 1's did, so that an ACL for those still fits.
    pub(super) fn text(&self, is_sharded: bool) -> String {
        match self.group {
            Some(_) if is_sharded => format!("arpeggio:{{{}}}:{}", tag(self.group), self.name),
            Some(group) => format!("{{arpeggio}}:{group}:{}", self.name),
            None => format!("{{arpeggio}}:{}", self.name),
        }
    }
}

fn tag(group: Option<u8>) -> &'static str {
    group.and_then(|group| TAGS.get(usize::from(group))).map_or("arpeggio", String::as_str)
}

pub(super) fn slot(group: Option<u8>) -> u16 {
    slot_of(tag(group))
}

fn slot_of(tag: &str) -> u16 {
    crc16::State::<crc16::XMODEM>::calculate(tag.as_bytes()) % 16384
}
