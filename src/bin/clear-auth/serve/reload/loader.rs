//! Builds the gateway's [`KeyTable`] from the configuration, at the start and for each reload.
//!
//! Each workspace is loaded by itself, so that one company's mistake holds up no other's change. A
//! workspace that cannot be loaded keeps its last good configuration, less the keys that have been
//! revoked since. If it never had one, it is unavailable.
//!
//! Loading reads files, and so runs on a thread of its own; the [`Reloader`](super::Reloader) decides
//! when.

use std::{
    collections::{BTreeMap, HashMap},
    path::PathBuf,
    sync::Arc,
};

use super::generations::{Fault, Generations, Reusable};
use crate::{
    config::{self, Definition, Files, Key, Owners, Stores},
    failure::Failure,
    serve::{
        options::Options,
        workspaces::{Generation, KeyTable, Workspace},
    },
};

/// Programs are shown why their workspace is unavailable, and must not learn another's name.
const CLASH: &str = "one of its credentials is in use twice; the gateway's log says where";

pub struct Loader {
    pub files: Files,
    path: Option<PathBuf>,
    generations: Generations,
    /// From the last config file that could be used.
    definitions: Vec<Arc<Definition>>,
    warnings: Vec<String>,
}

/// One pass over the definitions.
struct Load<'a> {
    old: &'a KeyTable,
    /// The old workspaces whose names are gone, under each of their credentials. Each was removed or
    /// renamed.
    unnamed: HashMap<&'a str, &'a Generation>,
    loaded: BTreeMap<String, Generation>,
    failures: Vec<(Failure, Consequence)>,
}

type Consequence = &'static str;
pub(super) const LAST_GOOD: Consequence = "the last good configuration stays in use";
const UNAVAILABLE: Consequence = "the workspace is not served";

impl Loader {
    pub fn new(options: &Options) -> Self {
        Self {
            files: Files::default(),
            path: options.config.clone(),
            generations: Generations::new(options),
            definitions: Vec::new(),
            warnings: Vec::new(),
        }
    }

    /// Fails if the config file as a whole is unusable, or no workspace can be served. Other problems
    /// are added to those of the [`files`](Self::files).
    pub fn load(&mut self, old: &KeyTable) -> Result<KeyTable, Failure> {
        let config = config::load(self.path.as_deref(), &mut self.files)?;
        if self.path.is_none() && old.workspaces.is_empty() {
            // The load would find the same mistakes, but call them by their names in a config file.
            config.workspaces[0].manager(&mut Stores::default(), |builder| builder)?;
        }
        let definitions: Vec<_> = config.workspaces.into_iter().map(Arc::new).collect();
        let table = self.table(&definitions, old)?;
        for warning in config.warnings.iter().filter(|warning| !self.warnings.contains(warning)) {
            tracing::warn!("{warning}");
        }
        (self.definitions, self.warnings) = (definitions, config.warnings);
        self.files.forget_unread();
        Ok(table)
    }

    /// Follows the secret and key files of the last good config file, while today's is unusable.
    pub fn load_last_good(&mut self, old: &KeyTable) -> Result<KeyTable, Failure> {
        self.table(&self.definitions.clone(), old)
    }

    fn table(
        &mut self,
        definitions: &[Arc<Definition>],
        old: &KeyTable,
    ) -> Result<KeyTable, Failure> {
        let (mut load, mut reusable) = (Load::new(definitions, old), Reusable::from(old));
        for definition in definitions {
            match self.generations.load(definition, &mut reusable, &mut self.files) {
                Ok(generation) => load.add(generation),
                // Whoever starts a gateway on a wrong config file should learn of it at once.
                Err(Fault::Settings(failure)) if old.workspaces.is_empty() => return Err(failure),
                Err(fault) => self.stand_in(definition, fault, &mut load, &mut reusable)?,
            }
        }
        let owners = load.settle_clashes(&mut self.files)?;
        self.generations.finish_load();

        let serves_none = !load.loaded.values().any(Generation::is_available);
        let fatal = serves_none.then(|| load.failures.remove(0).0);
        let problems = load.failures.iter();
        let problems =
            problems.map(|(failure, consequence)| format!("{}; {consequence}", failure.message));
        self.files.problems.extend(problems);
        fatal.map_or_else(|| Ok(load.into_table(&owners)), Err)
    }

    /// Does the best that can be done for a workspace whose definition cannot be loaded.
    fn stand_in(
        &mut self,
        definition: &Arc<Definition>,
        fault: Fault,
        load: &mut Load<'_>,
        reusable: &mut Reusable<'_>,
    ) -> Result<(), Failure> {
        let Some(last_good) = load.last_good(definition) else {
            if let Fault::File(failure) = &fault {
                let mut credentials = config::Credentials::default();
                // The keys that can be read tell their programs why there is no service.
                let _ = credentials.read_keys(definition, &mut self.files);
                load.add(Generation::unavailable(definition, credentials.keys, &failure.message)?);
            }
            load.failures.push((fault.into(), UNAVAILABLE));
            return Ok(());
        };
        let stand_in = Arc::new(last_good.definition.standing_in_for(definition));
        let generation = self.generations.load(&stand_in, reusable, &mut self.files);
        load.add(generation.unwrap_or_else(|_| last_good.with_keys_of(stand_in, &mut self.files)));
        load.failures.push((fault.into(), LAST_GOOD));
        Ok(())
    }
}

impl<'a> Load<'a> {
    fn new(definitions: &[Arc<Definition>], old: &'a KeyTable) -> Self {
        let is_named = |name: &str| {
            definitions.binary_search_by_key(&name, |definition| &definition.name).is_ok()
        };
        let unnamed = old.workspaces.values().filter(|workspace| !is_named(workspace.name()));
        let unnamed = unnamed.map(|workspace| &workspace.current).flat_map(|old| {
            old.definition.credentials_as_written().map(move |credential| (credential, old))
        });
        Self { old, unnamed: unnamed.collect(), loaded: BTreeMap::new(), failures: Vec::new() }
    }

    fn add(&mut self, generation: Generation) {
        self.loaded.insert(generation.definition.name.clone(), generation);
    }

    /// What has served this workspace until now, under this name or another.
    fn last_good(&self, definition: &Definition) -> Option<&'a Generation> {
        let same_name =
            self.old.workspaces.get(&definition.name).map(|workspace| &workspace.current);
        let renamed = definition
            .credentials_as_written()
            .filter_map(|credential| self.unnamed.get(credential).copied());
        same_name.into_iter().chain(renamed).find(|old| old.is_available())
    }

    /// Leaves each credential with one use. It stays where it already was, and goes nowhere new, since
    /// there is no telling which of two places was meant.
    ///
    /// Undoing one change brings back old values, which another change may have taken. So this repeats,
    /// and ends at the latest with every value where it was in the old table.
    fn settle_clashes(&mut self, files: &mut Files) -> Result<Owners, Failure> {
        loop {
            let mut owners = Owners::default();
            for generation in self.loaded.values() {
                owners.add(&generation.definition, &generation.credentials);
            }
            let mut undone = Vec::new();
            for (name, generation) in &self.loaded {
                let old = self.old.workspaces.get(name).map(|old| &old.current.credentials);
                let mut clashes = owners.clashes(&generation.definition, &generation.credentials);
                clashes.retain(|clash| !old.is_some_and(|old| clash.was_in(old)));
                let Some(first) = clashes.first() else { continue };
                let failure = generation.definition.locate(first.failure.clone());
                let keys = clashes.iter().filter_map(|clash| clash.key).collect::<Vec<_>>();
                let is_about_keys = keys.len() == clashes.len();
                undone.push((
                    name.clone(),
                    failure,
                    self.undo(generation, &keys, is_about_keys, files)?,
                ));
            }
            if undone.is_empty() {
                return Ok(owners);
            }
            undone.iter().for_each(|(name, ..)| drop(self.loaded.remove(name)));
            for (_, failure, generation) in undone {
                self.failures.push((
                    failure,
                    if generation.is_available() { LAST_GOOD } else { UNAVAILABLE },
                ));
                self.add(generation);
            }
        }
    }

    /// `new`, without the change that made its `keys` or its secret clash.
    fn undo(
        &self,
        new: &Generation,
        keys: &[&Key],
        is_about_keys: bool,
        files: &mut Files,
    ) -> Result<Generation, Failure> {
        let is_spared = |key: &&Key| keys.iter().all(|clashing| clashing.name != key.name);
        let spared = new.credentials.keys.iter().filter(is_spared).cloned();
        let Some(old) = self.last_good(&new.definition) else {
            let spared = spared.filter(|key| !key.is_derived).collect();
            return Generation::unavailable(&new.definition, spared, CLASH);
        };
        // Where only a file's contents are at fault, the workspace's other changes can stand.
        let has_same_file = |key: &&Key| {
            key.is_derived
                || old.definition.key_file(&key.name) == new.definition.key_file(&key.name)
        };
        let is_same = old.definition.name == new.definition.name
            && old.session.account == new.session.account;
        if !(is_about_keys && is_same && keys.iter().all(has_same_file)) {
            return Ok(
                old.with_keys_of(old.definition.standing_in_for(&new.definition).into(), files)
            );
        }
        let mut generation = new.clone();
        let restored = old.credentials.keys.iter().filter(|key| !is_spared(key)).cloned();
        generation.credentials.keys = spared.chain(restored).collect();
        Ok(generation)
    }

    fn into_table(self, owners: &Owners) -> KeyTable {
        let old = &self.old.workspaces;
        let handovers = Vec::from_iter(old.values().filter(|old| old.outgoing().is_some()));
        let workspace = |(name, current): (String, Generation)| {
            // A workspace that is renamed while its new secret has no token still needs its old one.
            let account = &current.session.account;
            let renamed =
                || handovers.iter().copied().find(|old| old.current.session.account == *account);
            let before = old.get(&name).or_else(renamed).map(|before| &**before);
            // An old secret that has moved to another workspace must stop serving this one at once.
            let is_still_ours = |previous: &&Generation| {
                previous.is_available()
                    && !owners.is_used_outside(&name, &previous.session.account.credential)
            };
            Workspace::new(current, before.map(Workspace::serving).filter(is_still_ours), before)
        };
        KeyTable::new(self.loaded.into_iter().map(workspace).collect())
    }
}
