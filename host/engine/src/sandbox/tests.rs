//! A reset that misses one byte leaks one subscriber's identity to the next decision.

use arbitrary::Unstructured;
use wasm_smith::InstructionKind::*;
use wasmtime::{Engine, Instance, Module, Trap, Val};

use super::{
    Runtimes,
    allowance::{self, Store},
    image::Image,
    runtime,
};
use crate::Config;

const LIMIT: usize = 1 << 20;
const FUEL: u64 = 200_000;

struct Rig {
    marking: Engine,
    plain: Engine,
    /// Calls that wrote something, and were then reset.
    resets: u32,
}

/// Its results and the fuel that is left, or its trap.
fn call(store: &mut Store, instance: Instance, name: &str, seed: u64) -> Result<(String, u64), Option<Trap>> {
    let (function, mut random) =
        (instance.get_func(&mut *store, name).unwrap(), fastrand::Rng::with_seed(seed));
    let argument = |kind: wasmtime::ValType| match kind {
        wasmtime::ValType::I32 => Val::I32(random.i32(0..70_000)),
        wasmtime::ValType::I64 => Val::I64(random.i64(..)),
        wasmtime::ValType::F32 => Val::F32(random.u32(..)),
        wasmtime::ValType::F64 => Val::F64(random.u64(..)),
        _ => Val::V128(random.u128(..).into()),
    };
    let kind = function.ty(&*store);
    let (arguments, mut results) =
        (Vec::from_iter(kind.params().map(argument)), vec![Val::I32(0); kind.results().len()]);
    store.set_fuel(FUEL).unwrap();
    function.call(&mut *store, &arguments, &mut results).map_err(|error| error.downcast().ok())?;
    Ok((format!("{results:?}"), store.get_fuel().unwrap()))
}

impl Rig {
    fn new() -> Self {
        let (marking, plain) =
            (Runtimes::new(&Config::default()).unwrap().direct, runtime::common(&Config::default()));
        Self { marking, plain: Engine::new(&plain).unwrap(), resets: 0 }
    }

    /// Each function does what it did before it was rewritten, for the same fuel, and is undone whole.
    fn check(&mut self, wasm: &[u8], seeds: std::ops::Range<u64>) -> Result<(), String> {
        let mut image = Image::new(&self.marking, wasm, LIMIT).map_err(|unusual| unusual.0)?;
        // Generated code mostly writes zeros.
        image.memory.iter_mut().zip(0usize..).for_each(|(byte, at)| *byte = (at % 251) as u8 + 1);
        let start = || {
            let mut instance = image.instantiate().unwrap();
            instance.memory.data_mut(&mut instance.store).copy_from_slice(&image.memory);
            instance
        };
        let (original, mut kept) = (Module::new(&self.plain, wasm).unwrap(), start());
        let functions = original.exports().filter(|export| export.ty().func().is_some());
        for (name, seed) in functions.flat_map(|export| seeds.clone().map(move |seed| (export.name(), seed)))
        {
            let mut store = allowance::store(&self.plain, LIMIT, 1);
            store.set_fuel(FUEL).unwrap();
            let fresh = Instance::new(&mut store, &original, &[]).unwrap();
            let memory = fresh.exports(&mut store).find_map(wasmtime::Export::into_memory).unwrap();
            memory.data_mut(&mut store).copy_from_slice(&image.memory);
            let (expected, found) =
                (call(&mut store, fresh, name, seed), call(&mut kept.store, kept.instance, name, seed));
            // Frames with marks are larger, so recursion can meet the other limit first.
            if ![&expected, &found].contains(&&Err(Some(Trap::StackOverflow))) {
                assert_eq!(found, expected, "{name}");
            }
            assert!(
                found.is_err() || expected.is_err() || kept.memory.data(&kept.store) == memory.data(&store)
            );

            let has_written = *kept.memory.data(&kept.store) != *image.memory;
            if found.is_err() || image.reset(&mut kept).is_none() {
                kept = start();
                continue;
            }
            self.resets += u32::from(has_written);
            assert!(*kept.memory.data(&kept.store) == *image.memory, "`{name}` has left a trace");
            for (global, first) in &kept.globals {
                assert_eq!(format!("{:?}", global.get(&mut kept.store)), format!("{first:?}"));
            }
        }
        Ok(())
    }
}

#[test]
fn every_way_to_write_is_undone_at_every_place_in_a_card() {
    let vector = "(v128.const i64x2 -1 -1)";
    let stores = [
        ("i32.store i32.store8 i32.store16", "(i32.const -1)"),
        ("i64.store i64.store8 i64.store16 i64.store32", "(i64.const -1)"),
        ("f32.store", "(f32.const -1.1)"),
        ("f64.store", "(f64.const -1.1)"),
        ("v128.store", vector),
    ];
    let mut writes = Vec::new();
    for offset in [0, 505, 1020] {
        for (names, value) in stores {
            writes.extend(
                names.split(' ').map(|name| format!("({name} offset={offset} (local.get 0) {value})")),
            );
        }
        writes.extend(
            [8, 16, 32, 64]
                .map(|it| format!("(v128.store{it}_lane offset={offset} 1 (local.get 0) {vector})")),
        );
    }
    for length in ["(i32.const 3)", "(i32.const 40)", "(i32.shr_u (local.get 1) (i32.const 5))"] {
        writes.push(format!("(memory.fill (local.get 0) (i32.const 7) {length})"));
        writes.push(format!("(memory.copy (local.get 0) (i32.const 0) {length})"));
        writes.push(format!("(memory.init 1 (local.get 0) (i32.const 0) {length})"));
    }
    // Close to the end of a card, where a write straddles two.
    let place = "(local.set 0 (i32.or (local.get 0) (i32.const 496))) (global.set 0 (i64.const 1))";
    let functions = writes
        .iter()
        .enumerate()
        .map(|(index, it)| format!("(func (export \"{index}\") (param i32 i32) {place} {it})"));
    let (text, functions) = ("x".repeat(4096), functions.collect::<String>());
    let module = format!(
        r#"(module (memory (export "m") 2) (global (mut i64) (i64.const 5)) (data (i32.const 0) "{text}") (data "{text}") {functions})"#
    );
    let mut rig = Rig::new();
    rig.check(&wat::parse_str(module).unwrap(), 0..40).unwrap();
    assert!(rig.resets as usize > writes.len() * 35, "{}", rig.resets);
}

#[test]
fn a_growth_that_fails_leaves_the_next_call_its_whole_allowance() {
    let module =
        r#"(module (memory (export "m") 1 1) (func (export "f") (drop (memory.grow (i32.const 8)))))"#;
    Rig::new().check(&wat::parse_str(module).unwrap(), 0..3).unwrap();
}

#[test]
fn what_the_host_writes_is_undone_too() {
    let wasm = wat::parse_str(r#"(module (memory (export "m") 1))"#).unwrap();
    let image = Image::new(&Rig::new().marking, &wasm, LIMIT).unwrap();
    let mut instance = image.instantiate().unwrap();
    for (address, length) in [(0, 0), (511, 1), (511, 2000), (65_535, 1), (65_536, 0)] {
        instance.write(address, &vec![1; length]).unwrap();
        image.reset(&mut instance).unwrap();
        assert!(instance.memory.data(&instance.store).iter().all(|&byte| byte == 0));
    }
    assert!(instance.write(65_535, &[1, 1]).is_err());
}

#[test]
fn what_the_reset_does_not_know_is_not_rewritten() {
    for part in [
        "(memory 1) (memory 1)",
        "(memory i64 1)",
        "(memory 1 1 shared) (func (i32.atomic.store (i32.const 0) (i32.const 1)))",
        "(memory 1) (func (i32.atomic.store (i32.const 0) (i32.const 1)))",
        "(memory 1) (table 1 funcref) (func (table.set (i32.const 0) (ref.null func)))",
        "(memory 1) (data \"\") (func (data.drop 0))",
        "(memory 1) (global (mut funcref) (ref.null func))",
        "(memory 1) (tag) (func (throw 0))",
    ] {
        let wasm = wat::parse_str(format!("(module {part} (export \"m\" (memory 0)))")).unwrap();
        assert!(super::rewrite::with_marks(&wasm, LIMIT).is_err(), "{part}");
    }
}

/// `ARPEGGIO_SEEDS` asks for more modules.
#[test]
fn generated_modules_are_undone_whole_and_spend_the_fuel_that_they_did() {
    let (mut rig, seeds) =
        (Rig::new(), std::env::var("ARPEGGIO_SEEDS").map_or(150, |it| it.parse().unwrap()));
    for seed in 0..seeds {
        let mut random = fastrand::Rng::with_seed(seed);
        // Among all kinds of instruction, few would be stores.
        let kinds = [Memory, Variable, Parametric, Numeric, Control, Vector];
        let config = wasm_smith::Config {
            allowed_instructions: wasm_smith::InstructionKinds::new(&kinds[..3 + seed as usize / 4 % 4]),
            min_funcs: 4,
            max_funcs: 6,
            min_types: 2,
            min_memories: 1,
            max_memories: 1,
            max_memory32_bytes: 4 << 16,
            max_imports: 0,
            max_tables: 0,
            max_instructions: 300,
            memory_offset_choices: wasm_smith::MemoryOffsetChoices(100, 0, 0),
            export_everything: true,
            allow_start_export: false,
            disallow_traps: seed % 4 != 0,
            bulk_memory_enabled: seed % 2 == 0,
            reference_types_enabled: false,
            exceptions_enabled: false,
            gc_enabled: false,
            threads_enabled: false,
            memory64_enabled: false,
            custom_page_sizes_enabled: false,
            wide_arithmetic_enabled: false,
            ..Default::default()
        };
        let entropy = Vec::from_iter((0..30_000).map(|_| random.u8(..)));
        let wasm = wasm_smith::Module::new(config, &mut Unstructured::new(&entropy)).unwrap().to_bytes();
        if let Err(why) = rig.check(&wasm, seed..seed + 2) {
            assert!(
                why.contains("drops a segment")
                    || why.contains("out of bounds")
                    || why.contains("many mutable"),
                "{why}"
            );
        }
    }
    println!("{} resets", rig.resets);
    assert!(u64::from(rig.resets) > seeds / 4, "only {} calls wrote anything", rig.resets);
}
