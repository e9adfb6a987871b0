//! Derives from the WIT where each field of an argument or an answer lies in a policy's memory.
//!
//! It writes `Lower` and `Lift` of `src/wit/abi.rs` for the generated records, enums and variants.

use std::{collections::BTreeSet, error::Error, fs, path::Path};

use wit_parser::{ElementInfo, Resolve, SizeAlign, Type, TypeDefKind, TypeId};

const DECISIONS: [&str; 3] = ["session", "service", "ue-request"];

struct Wit {
    resolve: Resolve,
    sizes: SizeAlign,
}

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=wit/policy.wit");
    let (mut resolve, mut sizes) = (Resolve::new(), SizeAlign::default());
    resolve.push_file("wit/policy.wit")?;
    sizes.fill(&resolve);
    let wit = Wit { resolve, sizes };

    let (mut code, mut lowered, mut lifted) = (String::new(), BTreeSet::new(), BTreeSet::new());
    let functions = wit.resolve.interfaces.iter().flat_map(|(_, interface)| interface.functions.values());
    let functions: Vec<_> =
        functions.filter(|function| DECISIONS.contains(&function.name.as_str())).collect();
    for function in &functions {
        function.params.iter().for_each(|param| wit.reach(&param.ty, &mut lowered));
        function.result.iter().for_each(|answer| wit.reach(answer, &mut lifted));
    }
    // As `bindgen!` names a type that holds a list and goes both ways.
    let name = |id: TypeId, suffix: &str| {
        let (plain, has_list) =
            (camel(wit.resolve.types.get(id)?.name.as_ref()?), wit.has_list(&Type::Id(id)));
        let suffix = if has_list && lowered.contains(&id) && lifted.contains(&id) { suffix } else { "" };
        Some(format!("wit::{plain}{suffix}"))
    };
    let borrowed =
        |id: TypeId| Some(name(id, "Param")? + if wit.has_list(&Type::Id(id)) { "<'_>" } else { "" });

    for (&id, name) in lowered.iter().filter_map(|id| Some((id, borrowed(*id)?))) {
        code += &wit.lower(id, &name);
    }
    for (&id, name) in lifted.iter().filter_map(|id| Some((id, name(*id, "Result")?))) {
        code += &wit.lift(id, &name);
    }
    for function in functions {
        let types: Vec<&Type> = function.params.iter().map(|param| &param.ty).collect();
        let names = types.iter().filter_map(|ty| if let Type::Id(id) = ty { borrowed(*id) } else { None });
        let (tuple, shape) =
            (format!("({})", Vec::from_iter(names).join(", ")), wit.sizes.record(types.clone()));
        let fields = wit.sizes.field_offsets(types).into_iter().enumerate();
        let stores =
            fields.map(|(index, (at, _))| format!("self.{index}.store(to, {})?;", place(at.size_wasm32())));
        code += &lowering(&tuple, &shape, &stores.collect::<String>());
    }
    Ok(fs::write(Path::new(&std::env::var("OUT_DIR")?).join("abi.rs"), code)?)
}

impl Wit {
    fn kind(&self, ty: &Type) -> Option<&TypeDefKind> {
        if let Type::Id(id) = ty { self.resolve.types.get(*id).map(|it| &it.kind) } else { None }
    }

    fn parts(&self, ty: &Type) -> Vec<Type> {
        match self.kind(ty) {
            Some(TypeDefKind::Record(record)) => record.fields.iter().map(|field| field.ty).collect(),
            Some(TypeDefKind::Variant(variant)) => variant.cases.iter().filter_map(|case| case.ty).collect(),
            Some(TypeDefKind::Result(result)) => result.ok.into_iter().chain(result.err).collect(),
            Some(TypeDefKind::List(inner) | TypeDefKind::Option(inner)) => vec![*inner],
            _ => Vec::new(),
        }
    }

    fn reach(&self, ty: &Type, found: &mut BTreeSet<TypeId>) {
        found.extend(if let Type::Id(id) = ty { Some(*id) } else { None });
        self.parts(ty).iter().for_each(|part| self.reach(part, found));
    }

    fn has_list(&self, ty: &Type) -> bool {
        let is_list = *ty == Type::String || matches!(self.kind(ty), Some(TypeDefKind::List(_)));
        is_list || self.parts(ty).iter().any(|part| self.has_list(part))
    }

    /// Each field of a record, with where it lies.
    fn fields(&self, ty: &Type) -> Vec<(String, String)> {
        let Some(TypeDefKind::Record(record)) = self.kind(ty) else { return Vec::new() };
        let offsets = self.sizes.field_offsets(record.fields.iter().map(|field| &field.ty));
        record
            .fields
            .iter()
            .zip(offsets)
            .map(|(it, (at, _))| (it.name.replace('-', "_"), place(at.size_wasm32())))
            .collect()
    }

    fn shape(&self, ty: &Type) -> ElementInfo {
        self.sizes.record([ty])
    }

    fn lower(&self, id: TypeId, name: &str) -> String {
        let ty = Type::Id(id);
        let case = |(tag, (name, has_payload)): (usize, (&String, bool))| match has_payload {
            true => format!("Self::{}(it) => to.case({tag}, it, at, Self::ALIGN)?,", camel(name)),
            false => format!("Self::{} => {tag}u8.store(to, at)?,", camel(name)),
        };
        let cases: String = match self.kind(&ty) {
            Some(TypeDefKind::Enum(it)) => {
                it.cases.iter().map(|it| (&it.name, false)).enumerate().map(case).collect()
            }
            Some(TypeDefKind::Variant(it)) => {
                it.cases.iter().map(|it| (&it.name, it.ty.is_some())).enumerate().map(case).collect()
            }
            _ => String::new(),
        };
        let stores =
            self.fields(&ty).into_iter().map(|(field, at)| format!("self.{field}.store(to, {at})?;"));
        let body = if cases.is_empty() { stores.collect() } else { format!("match self {{ {cases} }}") };
        lowering(name, &self.shape(&ty), &body)
    }

    fn lift(&self, id: TypeId, name: &str) -> String {
        let (ty, load) = (Type::Id(id), |(field, at)| format!("{field}: Lift::load(from, {at})?,"));
        let fields: String = self.fields(&ty).into_iter().map(load).collect();
        let load = format!(
            "fn load(from: &mut Reader, at: usize) -> Result<Self, Misread> {{ Ok(Self {{ {fields} }}) }}"
        );
        format!("impl Lift for {name} {{ {} {load} }}\n", constants(&self.shape(&ty)))
    }
}

fn place(offset: usize) -> String {
    if offset == 0 { "at".into() } else { format!("at + {offset}") }
}

fn constants(ElementInfo { size, align }: &ElementInfo) -> String {
    format!("const SIZE: usize = {}; const ALIGN: usize = {};", size.size_wasm32(), align.align_wasm32())
}

fn lowering(name: &str, shape: &ElementInfo, body: &str) -> String {
    let store =
        format!("fn store(&self, to: &mut Writer, at: usize) -> wasmtime::Result<()> {{ {body} Ok(()) }}");
    format!("impl Lower for {name} {{ {} #[inline] {store} }}\n", constants(shape))
}

fn camel(name: &str) -> String {
    let word = |word: &str| {
        word.chars().take(1).flat_map(char::to_uppercase).chain(word.chars().skip(1)).collect::<String>()
    };
    name.split('-').map(word).collect()
}
