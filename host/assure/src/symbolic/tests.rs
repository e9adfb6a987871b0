//! The machine against wasmtime: one symbolic run must give what each real run gives.

use std::time::{Duration, Instant};

use arbitrary::Unstructured;
use wasm_smith::InstructionKind::*;
use wasmtime::{Engine, Instance, Module, Store, Val, ValType};

use super::*;

const FUEL: u64 = 20_000;
/// Few enough to try them all. Arguments and memory are made of them.
const INPUTS: u32 = 5;

fn with_logic(test: impl FnOnce(&Logic)) {
    Logic::with(
        Budget { deadline: Instant::now() + Duration::from_secs(3600), is_cancelled: Default::default() },
        test,
    );
}

/// Returns how many runs could be compared.
fn compare(logic: &Logic, engine: &Engine, wasm: &[u8], random: &mut fastrand::Rng) -> Result<usize, Stop> {
    let (module, program) = (Module::new(engine, wasm).unwrap(), Program::new(wasm)?);
    let start = || {
        let mut store = Store::new(engine, ());
        store.set_fuel(FUEL).unwrap();
        let instance = Instance::new(&mut store, &module, &[]).ok()?;
        let memory = instance.exports(&mut store).find_map(wasmtime::Export::into_memory)?;
        store.set_fuel(FUEL).unwrap();
        Some((store, instance, memory))
    };
    let Some((store, _, memory)) = start() else { return Ok(0) };
    let (first, mut compared) = (memory.data(&store).to_vec(), 0);
    let inputs: Vec<Bit> = (0..INPUTS).map(|level| logic.variable(level, level as usize)).collect();

    for (name, kind) in module.exports().filter_map(|it| Some((it.name(), it.ty().func()?.clone()))) {
        let circuits = Circuits::new(logic, vec![constant(0, 64); 10_000]);
        let values = Values::new(&circuits);
        // Words of bits, constants in cases, and small ones of both that make good addresses.
        let mut unknown = |width: usize| {
            let width = [width, 1, 4, 9][random.usize(..4)].min(width);
            let bit = |_| {
                [
                    Bit::FALSE,
                    Bit::TRUE,
                    inputs[random.usize(..inputs.len())],
                    !inputs[random.usize(..inputs.len())],
                ][random.usize(..4)]
            };
            let word = values.of_bits(&Vec::from_iter((0..width).map(bit)));
            let constant = |random: &mut fastrand::Rng| {
                Value::Known(
                    [0, 1, u64::MAX, 1 << (width - 1), random.u64(..)][random.usize(..5)]
                        & u64::MAX >> (64 - width),
                )
            };
            let constants =
                values.choose(inputs[random.usize(..inputs.len())], constant(random), constant(random));
            [word, constants, values.choose(inputs[random.usize(..inputs.len())], word, constants)]
                [random.usize(..3)]
        };
        let is_wide = |kind: &ValType| matches!(kind, ValType::I64 | ValType::F64);
        let arguments: Vec<Value> =
            kind.params().map(|kind| unknown(if is_wide(&kind) { 64 } else { 32 })).collect();
        let root = Path::start(logic, &[]);
        let mut state = State::new(&program, &first, root.clone());
        let planted = Vec::from_iter(
            (0..first.len().min(64) / 4).flat_map(|_| values.bytes(unknown(32)).into_iter().take(4)),
        );
        state.memory.write(0, &planted);
        let mut machine =
            Machine::new(&program, &values, Allowance { fuel: FUEL, memory: 1 << 32, stack: 32 << 10 });
        let returned = machine.invoke(program.export(name)?, &arguments, state)?;
        if circuits.is_inexact() {
            continue;
        }

        for input in 0..1u32 << INPUTS {
            let input = Vec::from_iter((0..INPUTS).map(|at| input >> at & 1 == 1));
            let number = |value, path: &Path| match value {
                Value::Known(number) => number,
                _ => values
                    .bits(value, path)
                    .iter()
                    .rev()
                    .fold(0, |number, &bit| number << 1 | u64::from(logic.holds(bit, &input))),
            };
            let ends: Vec<&End> = machine
                .ends
                .iter()
                .filter(|(_, region)| logic.holds(*region, &input))
                .map(|(end, _)| end)
                .collect();
            let returned =
                returned.as_ref().filter(|(state, _)| logic.holds(state.path.region(logic), &input));
            assert_eq!(ends.len() + usize::from(returned.is_some()), 1, "each input has one end");
            if let [End::Doubt(_)] = *ends {
                continue;
            }
            let (mut store, instance, memory) = start().unwrap();
            memory
                .data_mut(&mut store)
                .iter_mut()
                .zip(&planted)
                .for_each(|(byte, &it)| *byte = number(values.of_bytes(&[it]), &root) as u8);
            let real = arguments.iter().zip(kind.params()).map(|(&value, kind)| {
                match (kind, number(value, &root)) {
                    (ValType::I32, number) => Val::I32(number as i32),
                    (ValType::I64, number) => Val::I64(number as i64),
                    (ValType::F32, number) => Val::F32(number as u32),
                    (_, number) => Val::F64(number),
                }
            });
            let mut results = vec![Val::I32(0); kind.results().len()];
            let outcome = instance.get_func(&mut store, name).unwrap().call(
                &mut store,
                &Vec::from_iter(real),
                &mut results,
            );
            assert_eq!(outcome.is_ok(), returned.is_some(), "`{name}` on {input:?}: {outcome:?}");
            compared += 1;
            let Some((state, found)) = returned else { continue };
            let expected = results.iter().map(|result| match *result {
                Val::I32(number) => u64::from(number as u32),
                Val::F32(bits) => bits.into(),
                Val::F64(bits) => bits,
                other => other.unwrap_i64() as u64,
            });
            assert_eq!(
                Vec::from_iter(found.iter().map(|&it| number(it, &state.path))),
                Vec::from_iter(expected),
                "`{name}` on {input:?}"
            );
            assert!(state.fuel >= FUEL - store.get_fuel().unwrap(), "`{name}` takes more fuel");
            let memory = memory.data(&store);
            assert_eq!(number(state.size, &state.path), memory.len() as u64);
            let changed = (0..first.len()).filter(|&at| at < 1024 || memory[at] != first[at]);
            for at in changed.take(2000) {
                assert_eq!(
                    number(state.memory.load(&values, at as u64, 1), &state.path),
                    u64::from(memory[at]),
                    "`{name}` at {at}"
                );
            }
        }
    }
    logic.is_sound().map(|()| compared)
}

fn engine() -> Engine {
    Engine::new(wasmtime::Config::new().consume_fuel(true)).unwrap()
}

#[test]
fn each_instruction_does_what_it_does_in_wasmtime() {
    let mut functions = Vec::new();
    for kind in ["i32", "i64"] {
        let both = "add sub mul div_s div_u rem_s rem_u and or xor shl shr_s shr_u rotl rotr";
        for second in [
            "(local.get 1)".into(),
            format!("({kind}.const 24)"),
            format!("({kind}.const 1000)"),
            format!("({kind}.const 0xff00)"),
        ] {
            for first in ["(local.get 0)".into(), format!("({kind}.load offset=2 (i32.const 0))")] {
                functions.extend(
                    both.split(' ').map(|op| (kind, kind, format!("({kind}.{op} {first} {second})"))),
                );
            }
        }
        let comparisons = "eq ne lt_s lt_u gt_s gt_u le_s le_u ge_s ge_u".split(' ');
        functions.extend(
            comparisons.map(|op| (kind, "i32", format!("({kind}.{op} (local.get 0) (local.get 1))"))),
        );
        functions.extend(
            "clz ctz popcnt extend8_s extend16_s"
                .split(' ')
                .map(|op| (kind, kind, format!("({kind}.{op} (local.get 0))"))),
        );
        for size in ["", "8", "16"] {
            let loads = if size.is_empty() { vec![""] } else { vec!["_s", "_u"] };
            let store = format!("({kind}.store{size} offset=1 (local.get 0) ({kind}.load (i32.const 5)))");
            functions.extend(
                loads
                    .iter()
                    .map(|sign| ("i32", kind, format!("{store} ({kind}.load{size}{sign} (local.get 1))"))),
            );
        }
    }
    functions.extend(
        ["extend_i32_s", "extend_i32_u", "load32_s"]
            .map(|op| ("i32", "i64", format!("(i64.{op} (local.get 0))"))),
    );
    functions.extend([
        "(memory.copy (local.get 0) (local.get 1) (i32.load8_u (i32.const 0))) (i32.load (local.get 0))",
        "(memory.fill (local.get 0) (local.get 1) (i32.load8_u (i32.const 0))) (i32.load (local.get 1))",
        "(drop (memory.grow (i32.and (local.get 0) (i32.const 1)))) (i32.add (memory.size) (i32.load offset=65534 (local.get 1)))",
        "(call_indirect (param i32 i32) (result i32) (local.get 1) (i32.const 3) (local.get 0))",
        "(block (block (block (br_table 0 1 0 2 (local.get 0))) (return (i32.const 7))) (local.set 1 (i32.const 9))) (local.get 1)",
        "(loop (local.set 1 (i32.add (local.get 1) (i32.const 3))) (br_if 0 (local.tee 0 (i32.shr_u (local.get 0) (i32.const 1))))) (local.get 1)",
    ].map(|code| ("i32", "i32", code.to_owned())));
    let functions = functions.iter().map(|(takes, gives, code)| {
        format!("(func (export {code:?}) (param {takes} {takes}) (result {gives}) {code})")
    });
    let wasm = wat::parse_str(format!(
        "(module (memory (export \"m\") 1) (table 5 funcref) (elem (i32.const 0) 0 1 15 200) {})",
        functions.collect::<String>()
    ))
    .unwrap();
    with_logic(|logic| {
        let compared: usize = (0..6)
            .map(|seed| compare(logic, &engine(), &wasm, &mut fastrand::Rng::with_seed(seed)).unwrap())
            .sum();
        assert!(compared > 40_000, "{compared}");
    });
}

#[test]
fn division_of_plain_inputs_is_exact() {
    with_logic(|logic| {
        let word = Vec::from_iter((0..32).rev().map(|level| logic.variable(level, 0)).chain(constant(0, 32)));
        let (circuits, mut random) = (Circuits::new(logic, Vec::new()), fastrand::Rng::with_seed(1));
        for (op, divisor) in
            [(Op::DivU, 3600), (Op::RemU, 86_400), (Op::DivU, 7), (Op::RemU, 64), (Op::DivU, 1)]
        {
            let result = circuits.apply(op, &word, &constant(divisor, 64));
            for number in (0..300).map(|_| random.u64(..1 << 32) >> random.u32(..32)) {
                let input = Vec::from_iter((0..32).rev().map(|at| number >> at & 1 == 1));
                let found = result
                    .iter()
                    .rev()
                    .fold(0, |found, &bit| found << 1 | u64::from(logic.holds(bit, &input)));
                assert_eq!(Some(found), op.of(number, divisor, 64));
            }
        }
    });
}

/// `ARPEGGIO_SEEDS` asks for more modules.
#[test]
fn generated_modules_do_what_they_do_in_wasmtime() {
    let (engine, seeds, mut compared) =
        (engine(), std::env::var("ARPEGGIO_SEEDS").map_or(60, |it| it.parse().unwrap()), 0);
    for seed in 0..seeds {
        let mut random = fastrand::Rng::with_seed(seed);
        let config = wasm_smith::Config {
            allowed_instructions: wasm_smith::InstructionKinds::new(&[
                MemoryInt, Variable, Parametric, NumericInt, Control,
            ]),
            min_funcs: 6,
            max_funcs: 8,
            min_types: 3,
            min_memories: 1,
            max_memories: 1,
            max_memory32_bytes: 2 << 16,
            max_imports: 0,
            max_instructions: 200,
            max_table_elements: 20,
            memory_offset_choices: wasm_smith::MemoryOffsetChoices(100, 0, 0),
            export_everything: true,
            allow_start_export: false,
            allow_floats: false,
            disallow_traps: seed % 2 == 0,
            simd_enabled: false,
            relaxed_simd_enabled: false,
            reference_types_enabled: false,
            extended_const_enabled: false,
            exceptions_enabled: false,
            gc_enabled: false,
            threads_enabled: false,
            memory64_enabled: false,
            custom_page_sizes_enabled: false,
            wide_arithmetic_enabled: false,
            ..Default::default()
        };
        let entropy = Vec::from_iter((0..20_000).map(|_| random.u8(..)));
        let wasm = wasm_smith::Module::new(config, &mut Unstructured::new(&entropy)).unwrap().to_bytes();
        with_logic(|logic| compared += compare(logic, &engine, &wasm, &mut random).unwrap_or(0));
    }
    println!("{compared} runs");
    assert!(compared as u64 > 50 * seeds, "{compared}");
}
