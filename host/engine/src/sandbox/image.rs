//! A module that marks what it writes, and instances of it that can be put back as they began.

use wasmtime::{Global, Instance, Memory, Module, Result, Val, error::Context, format_err};

use super::{
    allowance::{self, Store},
    anatomy::Unusual,
    rewrite::{self, CARD, GLOBAL, MARKS, MEMORY, WIDEST_STORE},
};
use crate::Limits;

/// Marks are searched in runs of this many.
const RUN: usize = 64;

pub(super) struct Image {
    module: Module,
    limit: usize,
    /// As every instance starts out.
    pub(super) memory: Box<[u8]>,
}

pub(super) struct Resettable {
    pub(super) store: Store,
    pub(super) instance: Instance,
    pub(super) memory: Memory,
    marks: Memory,
    /// The mutable ones, each with its first value.
    pub(super) globals: Vec<(Global, Val)>,
    /// Cards to put back. The host adds those that it writes itself.
    written: Vec<usize>,
    /// The bytes that it may grow by. A growth past the module's own maximum fails, yet is charged.
    room: usize,
}

impl Image {
    pub(super) fn new(runtime: &wasmtime::Engine, module: &[u8], limit: usize) -> Result<Self, Unusual> {
        let module = Module::from_binary(runtime, &rewrite::with_marks(module, limit)?)?;
        let image = Self { module, limit, memory: Box::default() };
        let first = image.instantiate()?;
        Ok(Self { memory: first.memory.data(&first.store).into(), ..image })
    }

    pub(super) fn instantiate(&self) -> Result<Resettable> {
        let mut store =
            allowance::store(self.module.engine(), self.limit + rewrite::marks_for(self.limit), 2);
        store.set_fuel(Limits::LOAD_FUEL)?;
        let instance = Instance::new(&mut store, &self.module, &[])?;
        let mut memory = |name| instance.get_memory(&mut store, name).context("it has no memory");
        let (memory, marks, mut globals) = (memory(MEMORY)?, memory(MARKS)?, Vec::new());
        for export in self.module.exports().filter(|export| export.name().starts_with(GLOBAL)) {
            let global = instance.get_global(&mut store, export.name()).context("it lacks a global")?;
            globals.push((global, global.get(&mut store)));
        }
        Ok(Resettable {
            room: store.data().bytes,
            store,
            instance,
            memory,
            marks,
            globals,
            written: Vec::new(),
        })
    }

    /// Undoes all that has been written since the last reset, unless the memory has grown.
    pub(super) fn reset(&self, instance: &mut Resettable) -> Option<()> {
        let Resettable { store, memory, marks, globals, written, room, .. } = instance;
        store.data_mut().bytes = *room;
        let marks = marks.data_mut(&mut *store).get_mut(..self.memory.len() / CARD)?;
        written.drain(..).for_each(|card| marks.get_mut(card).into_iter().for_each(|mark| *mark = 1));
        // A page has a whole number of runs.
        for (run, marks) in marks.as_chunks_mut::<RUN>().0.iter_mut().enumerate() {
            if marks.iter().fold(0, |any, mark| any | mark) != 0 {
                for (word, marks) in marks.as_chunks_mut::<8>().0.iter_mut().enumerate() {
                    let mut set = u64::from_le_bytes(std::mem::take(marks));
                    while set != 0 {
                        written.push(run * RUN + word * 8 + set.trailing_zeros() as usize / 8);
                        set &= set - 1;
                    }
                }
            }
        }
        let memory = Some(memory.data_mut(&mut *store)).filter(|memory| memory.len() == self.memory.len())?;
        for card in written.drain(..) {
            let range = card * CARD..memory.len().min((card + 1) * CARD + WIDEST_STORE);
            memory.get_mut(range.clone())?.copy_from_slice(self.memory.get(range)?);
        }
        globals.iter().try_for_each(|(global, value)| global.set(&mut *store, *value).ok())
    }
}

impl Resettable {
    /// The only way for the host to write, since a caller's identities must not lie there for the next.
    pub(super) fn write(&mut self, address: usize, bytes: &[u8]) -> Result<()> {
        let place =
            self.memory.data_mut(&mut self.store).get_mut(address..).and_then(|it| it.get_mut(..bytes.len()));
        place
            .ok_or_else(|| format_err!("its allocator gave an address outside its memory"))?
            .copy_from_slice(bytes);
        self.written.extend(address / CARD..(address + bytes.len()).div_ceil(CARD));
        Ok(())
    }
}
