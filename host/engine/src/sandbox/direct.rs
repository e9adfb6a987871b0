//! Calls a policy's core module directly, on instances that are kept and reset.

use std::{
    cell::Cell,
    num::NonZero,
    sync::{
        Arc, Mutex, MutexGuard, PoisonError, TryLockError,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use wasmtime::{Result, TypedFunc};

use super::{
    Core, Entry,
    allowance::classify,
    anatomy::Unusual,
    image::{Image, Resettable},
};
use crate::{
    Fault, Limits, PolicyInfo,
    error::brief,
    limits::bytes,
    wit::{
        abi::{Heap, Reader, Writer},
        callee::Call,
    },
};

/// An answer, the fuel that it took, and whose it is.
type Ran<A> = (Result<A, Fault>, u64, Arc<PolicyInfo>);

/// More threads than cores can be inside a decision only by being pre-empted there.
const SEATS_PER_CORE: usize = 4;
/// What is kept of the buffer for arguments.
const BLOCKS: usize = 4096;

pub(crate) struct Direct {
    pub(super) core: Core,
    image: Image,
    limits: Limits,
    reads_panics: bool,
    seats: Box<[Seat]>,
}

/// On cache lines of its own, so that threads share nothing that they write.
#[derive(Default)]
#[repr(align(128))]
struct Seat(Mutex<Option<Box<Worker>>>);

struct Worker {
    instance: Resettable,
    functions: Vec<Functions>,
    blocks: Vec<u8>,
    /// A copy of its own, since each decision counts a reference to it.
    policy: Arc<PolicyInfo>,
}

struct Functions {
    decide: TypedFunc<u32, u32>,
    realloc: TypedFunc<(u32, u32, u32, u32), u32>,
    post_return: Option<TypedFunc<u32, ()>>,
}

thread_local! {
    /// The seat that this thread last had, of any policy.
    static USUAL_SEAT: Cell<usize> = {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        Cell::new(THREADS.fetch_add(1, Relaxed))
    };
}

impl Direct {
    pub(super) fn new(
        runtime: &wasmtime::Engine,
        core: Core,
        limits: Limits,
        reads_panics: bool,
    ) -> Result<Self, Unusual> {
        let image = Image::new(runtime, &core.module, bytes(limits.memory_kib))?;
        let seats = SEATS_PER_CORE * std::thread::available_parallelism().map_or(1, NonZero::get);
        Ok(Self {
            core,
            image,
            limits,
            reads_panics,
            seats: std::iter::repeat_with(Seat::default).take(seats).collect(),
        })
    }

    pub(super) fn memory(&self) -> &[u8] {
        &self.image.memory
    }

    pub(super) fn rest(&self) {
        self.seats.iter().for_each(|seat| drop(seat.try_take().and_then(|mut seat| seat.take())));
    }

    /// Fails if no instance can be made.
    pub(super) fn run<C: Call>(&self, call: &C, policy: &PolicyInfo) -> Result<Ran<C::Answer>, Fault> {
        let mut seat = self.seat().ok_or_else(|| Fault::Start("it has no seat".into()))?;
        let start = || {
            self.worker(policy)
                .map_err(|error| classify(&error).unwrap_or_else(|| Fault::Start(brief(error))))
        };
        // It goes back only once it is reset.
        let mut worker = seat.take().map_or_else(start, Ok)?;
        let answer = worker.call(call, self.limits).map_err(|error| match error.into() {
            Fault::Panic if self.reads_panics => worker.last_words().map_or(Fault::Panic, Fault::Trap),
            fault => fault,
        });
        let fuel = self.limits.fuel.saturating_sub(worker.instance.store.get_fuel().unwrap_or(0));
        let policy = worker.policy.clone();
        // A trap can come between a write and its mark.
        if answer.is_ok() && self.image.reset(&mut worker.instance).is_some() {
            *seat = Some(worker);
        }
        Ok((answer, fuel, policy))
    }

    /// A free one, or else this thread's own once it is. Fuel bounds how long that takes.
    fn seat(&self) -> Option<MutexGuard<'_, Option<Box<Worker>>>> {
        let usual = USUAL_SEAT.get();
        let usual = if usual < self.seats.len() { usual } else { usual.checked_rem(self.seats.len())? };
        let free = (usual..self.seats.len())
            .chain(0..usual)
            .find_map(|index| self.seats.get(index)?.try_take().inspect(|_| USUAL_SEAT.set(index)));
        free.or_else(|| Some(self.seats.get(usual)?.0.lock().unwrap_or_else(PoisonError::into_inner)))
    }

    #[cold]
    fn worker(&self, policy: &PolicyInfo) -> Result<Box<Worker>> {
        let mut instance = self.image.instantiate()?;
        let Resettable { store, instance: exports, .. } = &mut instance;
        let functions = |Entry { function, realloc, post_return }: &Entry| {
            Ok(Functions {
                decide: exports.get_typed_func(&mut *store, function)?,
                realloc: exports.get_typed_func(&mut *store, realloc)?,
                post_return: post_return
                    .as_ref()
                    .map(|it| exports.get_typed_func(&mut *store, it))
                    .transpose()?,
            })
        };
        let functions = self.core.entries.iter().map(functions).collect::<Result<_>>()?;
        Ok(Box::new(Worker { instance, functions, blocks: Vec::new(), policy: policy.clone().into() }))
    }
}

impl Seat {
    fn try_take(&self) -> Option<MutexGuard<'_, Option<Box<Worker>>>> {
        match self.0.try_lock() {
            Ok(seat) => Some(seat),
            Err(TryLockError::Poisoned(seat)) => Some(seat.into_inner()),
            Err(TryLockError::WouldBlock) => None,
        }
    }
}

impl Worker {
    /// What the SDK's panic hook has left, in a build that has the hook.
    #[cold]
    fn last_words(&self) -> Option<String> {
        let memory = String::from_utf8_lossy(self.instance.memory.data(&self.instance.store));
        let message = memory.split_once("ARPEGGIO:PANIC: at ")?.1.split('\0').next()?;
        Some(format!("it panicked at {}", arpeggio_text::one_line(message, 400)))
    }

    /// The same calls, in the same order, as the component runtime makes.
    fn call<C: Call>(&mut self, call: &C, limits: Limits) -> Result<C::Answer> {
        let Self { instance, functions, blocks, .. } = self;
        let functions = functions.get(C::INDEX).ok_or_else(|| wasmtime::format_err!("no such function"))?;
        instance.store.set_fuel(limits.fuel)?;
        let arguments =
            Writer { heap: &mut (&mut *instance, functions), blocks }.place(std::slice::from_ref(call))?;
        blocks.shrink_to(BLOCKS);
        let address = functions.decide.call(&mut instance.store, arguments)?;
        let memory = instance.memory.data(&instance.store);
        let answer = Reader { memory, budget: bytes(limits.answer_kib) }.answer(address)?;
        functions.post_return.iter().try_for_each(|free| free.call(&mut instance.store, address))?;
        Ok(answer)
    }
}

impl Heap for (&mut Resettable, &Functions) {
    fn allocate(&mut self, size: u32, align: u32) -> Result<u32> {
        self.1.realloc.call(&mut self.0.store, (0, 0, align, size))
    }

    fn write(&mut self, address: u32, bytes: &[u8]) -> Result<()> {
        self.0.write(address as usize, bytes)
    }
}
