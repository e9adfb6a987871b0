//! The BSF, and the way to it.

use arpeggio_pcf::Callback;
use arpeggio_testkit::bsf::{self, Dialect};
use fastrand::Rng;

use super::world::{End, Link, World};

pub(super) struct Bsf {
    pub(super) model: bsf::Bsf,
    pub(super) link: Link,
    /// It has made a binding whose id the PCF has no way to learn, and so cannot delete.
    pub(super) may_have_orphans: bool,
}

impl Bsf {
    pub(super) fn draw(random: &mut Rng) -> Option<Self> {
        let dialects = [None, Some(Dialect::Conforming), Some(Dialect::Open5gs), Some(Dialect::Free5gc)];
        let dialect = random.choice(dialects).unwrap()?;
        Some(Self { model: bsf::Bsf::new(dialect), link: Link::Up, may_have_orphans: false })
    }

    pub(super) fn change_faults(&mut self, random: &mut Rng) {
        self.link = Link::draw(random);
    }
}

impl World<'_> {
    pub(super) fn ask_bsf(&mut self, callback: &mut Callback) -> End {
        if callback.method() == "POST" {
            self.history.check_schema("PcfBinding", &serde_json::from_slice(&callback.body).unwrap());
        }
        let bsf = self.bsf.as_mut().unwrap();
        let end = bsf.link.carry(|| {
            let answer = bsf.model.answer(callback.method(), &callback.uri, &callback.body);
            callback.names_binding(&answer.location);
            End::Answered(answer.status, answer.body)
        });
        if bsf.model.dialect == Dialect::Conforming && bsf.link == Link::LosesAnswers {
            bsf.may_have_orphans = true;
        }
        let status = if let End::Answered(status, _) = end { status } else { 0 };
        let line = format!(
            "  BSF: {} {} for {}: {status}, and has {:?}",
            callback.method(),
            callback.uri.rsplit('/').next().unwrap(),
            callback.session,
            bsf.model.bindings.keys()
        );
        self.note(line);
        end
    }

    /// The PCF has restarted, and so may have missed the answer to a registration.
    pub(super) fn bsf_answers_are_lost(&mut self) {
        if let Some(bsf) = self.bsf.as_mut().filter(|bsf| bsf.model.dialect == Dialect::Conforming) {
            bsf.may_have_orphans = true;
        }
    }
}
