//! A linear memory, of which copies share all that they have not written.

use std::{collections::BTreeMap, rc::Rc};

use super::{
    logic::Bit,
    values::{Byte, Value, Values},
};

const BLOCK: usize = 64;

#[derive(Clone)]
pub(crate) struct Memory<'a> {
    /// As it began. Beyond that it is zero.
    first: &'a [u8],
    written: Rc<BTreeMap<usize, Rc<[Byte; BLOCK]>>>,
}

impl<'a> Memory<'a> {
    pub(super) fn new(first: &'a [u8]) -> Self {
        Self { first, written: Rc::default() }
    }

    pub(crate) fn byte(&self, address: u64) -> Byte {
        let address = address as usize;
        self.written
            .get(&(address / BLOCK))
            .map_or_else(|| self.original(address), |block| block[address % BLOCK])
    }

    pub(crate) fn load(&self, values: &Values, address: u64, size: usize) -> Value {
        let bytes: [Byte; 8] =
            std::array::from_fn(|at| if at < size { self.byte(address + at as u64) } else { Byte::ZERO });
        values.of_bytes(&bytes)
    }

    pub(crate) fn write(&mut self, address: u64, bytes: &[Byte]) {
        for (address, &byte) in (address as usize..).zip(bytes) {
            if self.byte(address as u64) != byte {
                let index = address / BLOCK;
                let fresh = (!self.written.contains_key(&index)).then(|| self.block(index));
                let written = Rc::make_mut(&mut self.written);
                written.extend(fresh.map(|block| (index, block)));
                written.entry(index).and_modify(|block| Rc::make_mut(block)[address % BLOCK] = byte);
            }
        }
    }

    /// Stays as it is where the condition holds, and becomes `other` elsewhere.
    pub(super) fn merge(&mut self, values: &Values, condition: Bit, other: &Self) {
        if Rc::ptr_eq(&self.written, &other.written) {
            return;
        }
        let only_ours = self.written.keys().filter(|index| !other.written.contains_key(index));
        let differing = other
            .written
            .iter()
            .filter(|(index, theirs)| self.written.get(index).is_none_or(|ours| !Rc::ptr_eq(ours, theirs)));
        for index in Vec::from_iter(only_ours.chain(differing.map(|(index, _)| index)).copied()) {
            let (mut ours, theirs) = (*self.block(index), other.block(index));
            // By words, so that an address or a length is one choice.
            for (ours, theirs) in
                ours.chunks_mut(4).zip(theirs.chunks(4)).filter(|(ours, theirs)| ours != theirs)
            {
                let chosen =
                    values.bytes(values.choose(condition, values.of_bytes(ours), values.of_bytes(theirs)));
                ours.iter_mut()
                    .zip(theirs)
                    .zip(chosen)
                    .filter(|((ours, theirs), _)| **ours != **theirs)
                    .for_each(|((ours, _), chosen)| *ours = chosen);
            }
            Rc::make_mut(&mut self.written).insert(index, ours.into());
        }
    }

    fn block(&self, index: usize) -> Rc<[Byte; BLOCK]> {
        let original = || std::array::from_fn(|at| self.original(index * BLOCK + at)).into();
        self.written.get(&index).cloned().unwrap_or_else(original)
    }

    fn original(&self, address: usize) -> Byte {
        self.first.get(address).copied().unwrap_or(0).into()
    }
}
