//! Loads and stores at addresses that differ from input to input. Bounds are checked by the caller.

use super::{
    circuits::Op,
    logic::{Bit, Stop},
    state::State,
    values::{Byte, Value, Value::Known, Values},
};

/// The bytes that one copy may write, over all its addresses.
const MOST_BYTES: usize = 1 << 22;

impl State<'_> {
    /// Where `length` bytes from `address` pass the end of the memory.
    pub(crate) fn overruns(&self, values: &Values, address: Value, length: Value) -> Bit {
        let most = |value| match value {
            Known(number) => Some(number),
            _ => values
                .resolve(value, &self.path)
                .iter()
                .try_fold(0, |most, case| if let Known(it) = case.1 { Some(it.max(most)) } else { None }),
        };
        if let (Some(address), Some(length), Known(size)) = (most(address), most(length), self.size)
            && address + length <= size
        {
            return Bit::FALSE;
        }
        values.test(Op::LtU, self.size, values.apply(Op::Add, 64, address, length, &self.path), &self.path)
    }

    pub(crate) fn load(&self, values: &Values, address: Value, offset: u64, size: usize) -> Value {
        if let Known(address) = address {
            return self.memory.load(values, address + offset, size);
        }
        let each = values.constants(address, &self.path).into_iter();
        values.of_cases(each.map(|(condition, address)| {
            (condition, values.of_bytes(&self.bytes_if(values, condition, address + offset, size)))
        }))
    }

    pub(super) fn store(&mut self, values: &Values, address: Value, offset: u64, size: usize, value: Value) {
        if let Known(address) = address {
            return self.memory.write(address + offset, &values.bytes(value)[..size]);
        }
        let value = values.of_bytes(&values.bytes(value)[..size]);
        for (condition, address) in values.constants(address, &self.path) {
            let chosen = values.choose(condition, value, self.memory.load(values, address + offset, size));
            self.memory.write(address + offset, &values.bytes(chosen)[..size]);
        }
    }

    /// Writes `length` bytes from `address` on. `source` gives as many as the longest case needs.
    pub(super) fn fill(
        &mut self,
        values: &Values,
        address: Value,
        length: Value,
        source: impl FnOnce(&Self, usize) -> Vec<Byte>,
    ) {
        let (logic, addresses, lengths) =
            (values.logic, values.constants(address, &self.path), values.constants(length, &self.path));
        let longest = lengths.iter().map(|&(_, length)| length).max().unwrap_or(0) as usize;
        self.fuel += longest as u64;
        if longest * addresses.len() > MOST_BYTES {
            return logic.stop(Stop::Beyond("it copies too much memory to follow".into()));
        }
        let bytes = source(self, longest);
        if let ([(_, address)], [_]) = (&*addresses, &*lengths) {
            return self.memory.write(*address, &bytes);
        }
        let mut reaches = vec![Bit::FALSE; longest + 1];
        lengths.iter().for_each(|&(condition, length)| {
            reaches[length as usize] = logic.or(reaches[length as usize], condition)
        });
        (0..longest)
            .rev()
            .for_each(|length| reaches[length] = logic.or(reaches[length], reaches[length + 1]));
        for (condition, address) in addresses {
            for ((address, &byte), &reaches) in (address..).zip(&bytes).zip(&reaches[1..]) {
                let is_written = logic.and(condition, reaches);
                if !self.path.allows(logic, is_written) {
                    break;
                }
                let chosen =
                    values.choose(is_written, values.of_bytes(&[byte]), self.memory.load(values, address, 1));
                self.memory.write(address, &values.bytes(chosen)[..1]);
            }
        }
    }

    pub(super) fn read(&self, values: &Values, address: Value, length: usize) -> Vec<Byte> {
        let addresses = values.constants(address, &self.path);
        if length * addresses.len() > MOST_BYTES {
            values.logic.stop(Stop::Beyond("it copies too much memory to follow".into()));
            return Vec::new();
        }
        let each: Vec<_> = addresses
            .into_iter()
            .map(|(condition, address)| (condition, self.bytes_if(values, condition, address, length)))
            .collect();
        let word = |at: usize| {
            let part = at..length.min(at + 4);
            let cases =
                each.iter().map(|(condition, bytes)| (*condition, values.of_bytes(&bytes[part.clone()])));
            values.bytes(values.of_cases(cases)).into_iter().take(part.len())
        };
        (0..length).step_by(4).flat_map(word).collect()
    }

    /// What was stored through the same address is then found without the other addresses' stores.
    fn bytes_if(&self, values: &Values, condition: Bit, address: u64, length: usize) -> Vec<Byte> {
        let mut path = None;
        let byte = |address| match self.memory.byte(address) {
            byte if condition == Bit::TRUE || matches!(values.of_bytes(&[byte]), Known(_)) => byte,
            byte => path
                .get_or_insert_with(|| self.path.narrowed(values.logic, condition))
                .as_ref()
                .map_or(byte, |path| values.peel(byte, path)),
        };
        (address..).take(length).map(byte).collect()
    }
}
