//! The canonical ABI, for calls that go straight to a policy's core module.
//!
//! This has the types that every WIT has. `build.rs` derives the rest from ours. An answer is the
//! policy's to forge, so each pointer, length, tag and string in it is checked.

use wasmtime::{Result, ensure};

use crate::wit;

include!(concat!(env!("OUT_DIR"), "/abi.rs"));

/// A policy's memory, as arguments need it.
pub(crate) trait Heap {
    /// By the policy's own allocator. It may return anything.
    fn allocate(&mut self, size: u32, align: u32) -> Result<u32>;
    /// Fails if they do not fit.
    fn write(&mut self, address: u32, bytes: &[u8]) -> Result<()>;
}

pub(crate) struct Writer<'a> {
    pub(crate) heap: &'a mut dyn Heap,
    /// The blocks that are being put together, innermost last. Each is then written at once.
    pub(crate) blocks: &'a mut Vec<u8>,
}

pub(crate) struct Reader<'a> {
    pub(crate) memory: &'a [u8],
    /// How many more bytes the answer may make the host allocate.
    pub(crate) budget: usize,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Misread {
    #[error("it lies outside the policy's memory")]
    Outside,
    #[error("a pointer is not aligned")]
    Unaligned,
    #[error("an option or a result has the tag {0}")]
    Tag(u8),
    #[error("a string is not UTF-8")]
    Text,
    #[error("it passes `answer_kib`")]
    TooLarge,
}

pub(crate) trait Lower {
    const SIZE: usize;
    const ALIGN: usize;
    /// `at` is within [`Writer::blocks`].
    fn store(&self, to: &mut Writer, at: usize) -> Result<()>;
}

pub(crate) trait Lift: Sized {
    const SIZE: usize;
    const ALIGN: usize;
    fn load(from: &mut Reader, at: usize) -> Result<Self, Misread>;
}

impl Writer<'_> {
    /// Puts values side by side into the policy's memory, and returns their address.
    pub(crate) fn place<T: Lower>(&mut self, values: &[T]) -> Result<u32> {
        let (start, size) = (self.blocks.len(), values.len().saturating_mul(T::SIZE));
        let address = self.allocate(size, T::ALIGN)?;
        self.blocks.resize(start + size, 0);
        for (index, value) in values.iter().enumerate() {
            value.store(self, start + index * T::SIZE)?;
        }
        self.heap.write(address, self.blocks.get(start..).unwrap_or_default())?;
        self.blocks.truncate(start);
        Ok(address)
    }

    fn allocate(&mut self, size: usize, align: usize) -> Result<u32> {
        let address = self.heap.allocate(size.try_into()?, align as u32)?;
        ensure!(address.is_multiple_of(align as u32), "its allocator gave an address that is not aligned");
        Ok(address)
    }

    /// A variant's payload lies at its alignment, which is at least that of its one-byte tag.
    fn case(&mut self, tag: u8, payload: &impl Lower, at: usize, align: usize) -> Result<()> {
        tag.store(self, at)?;
        payload.store(self, at + align)
    }

    fn span(&mut self, address: u32, length: usize, at: usize) -> Result<()> {
        address.store(self, at)?;
        (length as u32).store(self, at + 4)
    }
}

impl<'a> Reader<'a> {
    /// The value that a function has returned the address of.
    pub(crate) fn answer<T: Lift>(&mut self, address: u32) -> Result<T, Misread> {
        self.bytes(address as usize, T::SIZE, T::ALIGN)?;
        T::load(self, address as usize)
    }

    fn bytes(&self, at: usize, size: usize, align: usize) -> Result<&'a [u8], Misread> {
        let bytes = self.memory.get(at..).and_then(|rest| rest.get(..size)).ok_or(Misread::Outside)?;
        if at.is_multiple_of(align) { Ok(bytes) } else { Err(Misread::Unaligned) }
    }

    /// The address and the length of a string or a list, of which each item costs the host `cost`.
    fn span(&mut self, at: usize, cost: usize) -> Result<(usize, usize), Misread> {
        let (address, length) = (u32::load(self, at)? as usize, u32::load(self, at + 4)? as usize);
        self.budget = self.budget.checked_sub(length.saturating_mul(cost)).ok_or(Misread::TooLarge)?;
        Ok((address, length))
    }
}

macro_rules! integers {
    ($($type:ty),+) => {$(
        impl Lower for $type {
            const SIZE: usize = size_of::<Self>();
            const ALIGN: usize = size_of::<Self>();
            #[inline]
            fn store(&self, to: &mut Writer, at: usize) -> Result<()> {
                let place = to.blocks.get_mut(at..).and_then(<[u8]>::first_chunk_mut);
                place.into_iter().for_each(|place| *place = self.to_le_bytes());
                Ok(())
            }
        }

        impl Lift for $type {
            const SIZE: usize = size_of::<Self>();
            const ALIGN: usize = size_of::<Self>();
            #[inline]
            fn load(from: &mut Reader, at: usize) -> Result<Self, Misread> {
                let bytes = from.memory.get(at..).and_then(<[u8]>::first_chunk);
                bytes.copied().map(Self::from_le_bytes).ok_or(Misread::Outside)
            }
        }
    )+};
}

integers!(u8, u16, u32, u64);

impl Lower for bool {
    const SIZE: usize = 1;
    const ALIGN: usize = 1;
    fn store(&self, to: &mut Writer, at: usize) -> Result<()> {
        u8::from(*self).store(to, at)
    }
}

impl Lift for bool {
    const SIZE: usize = 1;
    const ALIGN: usize = 1;
    fn load(from: &mut Reader, at: usize) -> Result<Self, Misread> {
        Ok(u8::load(from, at)? != 0)
    }
}

impl Lower for &str {
    const SIZE: usize = 8;
    const ALIGN: usize = 4;
    fn store(&self, to: &mut Writer, at: usize) -> Result<()> {
        let address = to.allocate(self.len(), 1)?;
        to.heap.write(address, self.as_bytes())?;
        to.span(address, self.len(), at)
    }
}

impl Lift for String {
    const SIZE: usize = 8;
    const ALIGN: usize = 4;
    fn load(from: &mut Reader, at: usize) -> Result<Self, Misread> {
        let (address, length) = from.span(at, 1)?;
        str::from_utf8(from.bytes(address, length, 1)?).map(Self::from).map_err(|_| Misread::Text)
    }
}

impl<T: Lower> Lower for &[T] {
    const SIZE: usize = 8;
    const ALIGN: usize = 4;
    fn store(&self, to: &mut Writer, at: usize) -> Result<()> {
        let address = to.place(self)?;
        to.span(address, self.len(), at)
    }
}

impl<T: Lift> Lift for Vec<T> {
    const SIZE: usize = 8;
    const ALIGN: usize = 4;
    fn load(from: &mut Reader, at: usize) -> Result<Self, Misread> {
        let (address, length) = from.span(at, size_of::<T>())?;
        from.bytes(address, length.saturating_mul(T::SIZE), T::ALIGN)?;
        let mut items = Self::with_capacity(length);
        for index in 0..length {
            items.push(T::load(from, address + index * T::SIZE)?);
        }
        Ok(items)
    }
}

impl<T: Lower> Lower for Option<T> {
    const SIZE: usize = T::ALIGN + T::SIZE;
    const ALIGN: usize = T::ALIGN;
    #[inline]
    fn store(&self, to: &mut Writer, at: usize) -> Result<()> {
        // A block starts out as zeros, which is `none`.
        self.as_ref().map_or(Ok(()), |value| to.case(1, value, at, Self::ALIGN))
    }
}

impl<T: Lift> Lift for Option<T> {
    const SIZE: usize = T::ALIGN + T::SIZE;
    const ALIGN: usize = T::ALIGN;
    fn load(from: &mut Reader, at: usize) -> Result<Self, Misread> {
        match u8::load(from, at)? {
            0 => Ok(None),
            1 => T::load(from, at + Self::ALIGN).map(Some),
            tag => Err(Misread::Tag(tag)),
        }
    }
}

impl<T: Lift, E: Lift> Lift for Result<T, E> {
    const SIZE: usize = (Self::ALIGN + larger(T::SIZE, E::SIZE)).next_multiple_of(Self::ALIGN);
    const ALIGN: usize = larger(T::ALIGN, E::ALIGN);
    fn load(from: &mut Reader, at: usize) -> Result<Self, Misread> {
        match u8::load(from, at)? {
            0 => T::load(from, at + Self::ALIGN).map(Ok),
            1 => E::load(from, at + Self::ALIGN).map(Err),
            tag => Err(Misread::Tag(tag)),
        }
    }
}

const fn larger(one: usize, other: usize) -> usize {
    if one > other { one } else { other }
}
