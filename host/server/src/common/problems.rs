use std::collections::BTreeMap;

use parking_lot::Mutex;

type Source = Box<dyn Fn() -> Vec<String> + Send + Sync>;

/// What is wrong, although emergency calls are served.
#[derive(Default)]
pub(crate) struct Problems {
    sources: Mutex<Vec<Source>>,
    noted: Mutex<BTreeMap<&'static str, String>>,
}

impl Problems {
    /// For a part that is asked.
    pub(crate) fn watch<P: IntoIterator<Item = String>>(
        &self,
        source: impl Fn() -> P + Send + Sync + 'static,
    ) {
        self.sources.lock().push(Box::new(move || source().into_iter().collect()));
    }

    /// For one that tells. Returns whether that is news.
    pub(crate) fn set(&self, topic: &'static str, problem: Option<String>) -> bool {
        let mut noted = self.noted.lock();
        let before = noted.remove(topic);
        noted.extend(problem.clone().map(|problem| (topic, problem)));
        before != problem
    }

    pub(crate) fn all(&self) -> Vec<String> {
        let mut all: Vec<String> = self.sources.lock().iter().flat_map(|source| source()).collect();
        all.extend(self.noted.lock().values().cloned());
        all
    }
}
