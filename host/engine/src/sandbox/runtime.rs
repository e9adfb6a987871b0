//! How wasmtime is set up.

use std::sync::OnceLock;

use wasmtime::{Memory, MemoryType, OptLevel, PoolingAllocationConfig, RegallocAlgorithm, Store};

use super::{
    allowance::{CORE_INSTANCES, TABLE_ELEMENTS, TABLES},
    rewrite,
};
use crate::{Config, ConfigError, Isolation, error::brief, limits::bytes};

/// Decisions that can be inside a fresh instance at once. One more waits for a slot.
const SLOTS: u32 = 256;
/// Up to this much memory is reset by writing to it, which is far cheaper than a system call
/// and the page faults after it.
const KEEP_RESIDENT: usize = 512 << 10;

/// One for each way of running a policy.
pub(crate) struct Runtimes {
    pub(crate) configuring: wasmtime::Engine,
    pub(super) direct: wasmtime::Engine,
    /// Few policies need it.
    components: OnceLock<Result<wasmtime::Engine, ConfigError>>,
}

impl Runtimes {
    pub(crate) fn new(config: &Config) -> Result<Self, ConfigError> {
        Ok(Self { configuring: configuring(config)?, direct: direct(config)?, components: OnceLock::new() })
    }

    pub(super) fn components(&self, config: &Config) -> Result<&wasmtime::Engine, &ConfigError> {
        self.components.get_or_init(|| components(config)).as_ref()
    }
}

/// For code that runs once, where compiling quickly is all that counts.
fn configuring(config: &Config) -> Result<wasmtime::Engine, ConfigError> {
    let mut options = common(config);
    options.cranelift_opt_level(OptLevel::None).cranelift_regalloc_algorithm(RegallocAlgorithm::SinglePass);
    on_demand(options, config)
}

fn direct(config: &Config) -> Result<wasmtime::Engine, ConfigError> {
    let mut options = common(config);
    options.operator_cost(rewrite::costs());
    // With 4 GiB of address space for each memory, no access needs a check. A process that may not
    // have that much gets the checks.
    let has_room = |runtime: &wasmtime::Engine| {
        let mut store = Store::new(runtime, ());
        (0..256).all(|_| Memory::new(&mut store, MemoryType::new(0, None)).is_ok())
    };
    wasmtime::Engine::new(&options).ok().filter(has_room).map_or_else(|| on_demand(options, config), Ok)
}

fn components(config: &Config) -> Result<wasmtime::Engine, ConfigError> {
    if config.isolation == Isolation::Fresh {
        let mut pool = PoolingAllocationConfig::new();
        pool.total_component_instances(SLOTS)
            .total_core_instances(CORE_INSTANCES * SLOTS)
            .total_memories(SLOTS)
            .total_tables(TABLES * SLOTS)
            .max_core_instances_per_component(CORE_INSTANCES)
            .max_memories_per_component(1)
            .max_tables_per_component(TABLES)
            .table_elements(TABLE_ELEMENTS)
            .max_memory_size(bytes(config.limits.memory_kib))
            .linear_memory_keep_resident(KEEP_RESIDENT)
            .table_keep_resident(KEEP_RESIDENT);
        // The pool reserves about 1 TiB of address space. Where that is not to be had, instances
        // are as isolated without it, only slower.
        if let Ok(runtime) = wasmtime::Engine::new(common(config).allocation_strategy(pool)) {
            return Ok(runtime);
        }
    }
    on_demand(common(config), config)
}

pub(super) fn common(config: &Config) -> wasmtime::Config {
    let mut options = wasmtime::Config::new();
    options
        .consume_fuel(true)
        .max_wasm_stack(bytes(config.limits.stack_kib))
        .wasm_backtrace_max_frames(None)
        // The same answer on every machine.
        .cranelift_nan_canonicalization(true)
        .relaxed_simd_deterministic(true)
        // It slows every call, and the embedding PCF may turn it on through Cargo's features.
        .concurrency_support(false);
    options
}

fn on_demand(mut options: wasmtime::Config, config: &Config) -> Result<wasmtime::Engine, ConfigError> {
    // Bounds checks in place of 4 GiB of address space for each memory.
    options.memory_reservation(bytes(config.limits.memory_kib) as u64).memory_guard_size(64 << 10);
    wasmtime::Engine::new(&options).map_err(|error| ConfigError::Runtime(brief(error)))
}
