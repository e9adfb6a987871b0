//! Finds the core functions behind a component's decisions, if it has the usual shape: one core
//! module, whose exports are lifted as they are.

use std::collections::BTreeMap;

use wasmparser::{
    CanonicalFunction, CanonicalOption, ComponentAlias, ComponentExternalKind as Kind, ComponentInstance,
    ComponentOuterAliasKind, ComponentTypeRef, ExternalKind, Instance, Parser, Payload,
};

use crate::{error::brief, wit::callee::DECISIONS};

/// A policy's core module, as it stands once it is configured.
#[derive(Debug)]
pub struct Core {
    /// Its bytes.
    pub module: Box<[u8]>,
    /// For `session`, `service` and `ue-request`.
    pub entries: Vec<Entry>,
}

/// The exports of a core module that make up one decision.
#[derive(Clone, Debug)]
pub struct Entry {
    /// Takes the address of the arguments, and returns that of the answer.
    pub function: String,
    /// Gives the arguments their memory.
    pub realloc: String,
    /// Frees the answer.
    pub post_return: Option<String>,
}

/// Why a policy cannot be called directly. It completes "because".
#[derive(Debug)]
pub(crate) struct Unusual(pub(super) String);

type Functions<'a> = BTreeMap<&'a str, Entry>;

/// The index spaces of one component. What needs any other makes it unusual.
#[derive(Default)]
struct Scope<'a> {
    modules: Vec<&'a [u8]>,
    core: Option<&'a [u8]>,
    core_functions: Vec<&'a str>,
    components: Vec<&'a [u8]>,
    functions: Vec<Entry>,
    instances: Vec<Functions<'a>>,
    exported: (Functions<'a>, Vec<(&'a str, Functions<'a>)>),
}

const ODD: &str = "its component does more than export the functions of one core module";

impl Core {
    pub(super) fn of(component: &[u8]) -> Result<Self, Unusual> {
        let scope = Scope::read(component, None)?;
        let mut ours =
            scope.exported.1.iter().filter(|(name, _)| name.starts_with("arpeggio:policy/decisions@"));
        let (Some((_, functions)), None) = (ours.next(), ours.next()) else {
            return Err("it exports several versions of the interface".into());
        };
        let entries = DECISIONS.iter().map(|name| functions.get(name).cloned()).collect::<Option<_>>();
        Ok(Self { module: scope.core.ok_or(ODD)?.into(), entries: entries.ok_or(ODD)? })
    }
}

impl<'a> Scope<'a> {
    /// `imports` is there for an inner component, which toolchains add to name the interface's types.
    fn read(bytes: &'a [u8], imports: Option<&Functions<'a>>) -> Result<Self, Unusual> {
        let (mut scope, mut depth) = (Self::default(), 0usize);
        for payload in Parser::new(0).parse_all(bytes) {
            match payload? {
                Payload::Version { .. } => depth += 1,
                Payload::End(_) => depth = depth.saturating_sub(1),
                _ if depth > 1 => {}
                Payload::ModuleSection { unchecked_range, .. } if imports.is_none() => {
                    scope.modules.push(bytes.get(unchecked_range).ok_or(ODD)?);
                }
                Payload::ComponentSection { unchecked_range, .. } if imports.is_none() => {
                    scope.components.push(bytes.get(unchecked_range).ok_or(ODD)?);
                }
                Payload::ComponentImportSection(section) => {
                    for import in section {
                        let import = import?;
                        match import.ty {
                            ComponentTypeRef::Type(_) => {}
                            _ => scope
                                .functions
                                .push(imports.and_then(|it| it.get(import.name.name)).ok_or(ODD)?.clone()),
                        }
                    }
                }
                payload => scope.define(payload)?,
            }
        }
        Ok(scope)
    }

    fn define(&mut self, payload: Payload<'a>) -> Result<(), Unusual> {
        match payload {
            Payload::InstanceSection(section) => {
                section.into_iter().try_for_each(|instance| match instance? {
                    Instance::Instantiate { module_index, args }
                        if args.is_empty() && self.core.is_none() =>
                    {
                        self.core = Some(at(&self.modules, module_index)?);
                        Ok(())
                    }
                    _ => Err("it has more than one core instance".into()),
                })
            }
            Payload::ComponentAliasSection(section) => section.into_iter().try_for_each(|it| self.alias(it?)),
            Payload::ComponentCanonicalSection(section) => {
                section.into_iter().try_for_each(|it| self.lift(it?))
            }
            Payload::ComponentInstanceSection(section) => {
                section.into_iter().try_for_each(|it| self.instantiate(it?))
            }
            Payload::ComponentExportSection(section) => section.into_iter().try_for_each(|export| {
                // An export is a new entry of its index space too.
                let export = export?;
                match export.kind {
                    Kind::Func => {
                        let function = at(&self.functions, export.index)?;
                        self.exported.0.insert(export.name.name, self.functions.push_mut(function).clone());
                    }
                    Kind::Instance => {
                        let instance = at(&self.instances, export.index)?;
                        self.exported.1.push((export.name.name, self.instances.push_mut(instance).clone()));
                    }
                    Kind::Type => {}
                    _ => return Err(ODD.into()),
                }
                Ok(())
            }),
            Payload::ComponentTypeSection(_) | Payload::CoreTypeSection(_) | Payload::CustomSection(_) => {
                Ok(())
            }
            _ => Err(ODD.into()),
        }
    }

    fn alias(&mut self, alias: ComponentAlias<'a>) -> Result<(), Unusual> {
        match alias {
            ComponentAlias::CoreInstanceExport { kind: ExternalKind::Func, name, .. } => {
                self.core_functions.push(name)
            }
            ComponentAlias::InstanceExport { kind: Kind::Func, instance_index, name } => {
                self.functions.push(at(&self.instances, instance_index)?.remove(name).ok_or(ODD)?);
            }
            ComponentAlias::CoreInstanceExport { kind: ExternalKind::Memory, .. }
            | ComponentAlias::InstanceExport { kind: Kind::Type, .. }
            | ComponentAlias::Outer { kind: ComponentOuterAliasKind::Type, .. } => {}
            _ => return Err(ODD.into()),
        }
        Ok(())
    }

    fn lift(&mut self, function: CanonicalFunction) -> Result<(), Unusual> {
        let CanonicalFunction::Lift { core_func_index, options, .. } = function else {
            return Err(ODD.into());
        };
        let name = |index| at(&self.core_functions, index).map(String::from);
        let mut entry = Entry { function: name(core_func_index)?, realloc: String::new(), post_return: None };
        for option in options {
            match option {
                CanonicalOption::UTF8 | CanonicalOption::Memory(_) => {}
                CanonicalOption::Realloc(index) => entry.realloc = name(index)?,
                CanonicalOption::PostReturn(index) => entry.post_return = Some(name(index)?),
                CanonicalOption::UTF16 | CanonicalOption::CompactUTF16 => {
                    return Err("its strings are not UTF-8".into());
                }
                _ => return Err(ODD.into()),
            }
        }
        self.functions.push(entry);
        Ok(())
    }

    fn instantiate(&mut self, instance: ComponentInstance<'a>) -> Result<(), Unusual> {
        let functions = |items: Vec<(&'a str, Kind, u32)>| -> Result<Functions<'a>, Unusual> {
            let function = |(name, kind, index)| match kind {
                Kind::Func => Ok((name, at(&self.functions, index)?)),
                _ => Err(ODD.into()),
            };
            items.into_iter().filter(|&(_, kind, _)| kind != Kind::Type).map(function).collect()
        };
        let instance = match instance {
            ComponentInstance::FromExports(exports) => {
                functions(exports.iter().map(|it| (it.name.name, it.kind, it.index)).collect())?
            }
            ComponentInstance::Instantiate { component_index, args } => {
                let imports = functions(args.iter().map(|it| (it.name, it.kind, it.index)).collect())?;
                Self::read(at(&self.components, component_index)?, Some(&imports))?.exported.0
            }
        };
        self.instances.push(instance);
        Ok(())
    }
}

fn at<T: Clone>(items: &[T], index: u32) -> Result<T, Unusual> {
    Ok(items.get(index as usize).ok_or(ODD)?.clone())
}

impl From<&str> for Unusual {
    fn from(why: &str) -> Self {
        Self(why.into())
    }
}

impl From<wasmparser::BinaryReaderError> for Unusual {
    fn from(error: wasmparser::BinaryReaderError) -> Self {
        Self(format!("it uses more of WebAssembly than the reset knows: {}", brief(error.message())))
    }
}

impl From<wasmtime::Error> for Unusual {
    fn from(error: wasmtime::Error) -> Self {
        Self(format!("its module cannot be run with marks: {}", brief(error)))
    }
}
