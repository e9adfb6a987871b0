//! Tells an ordinary request without parsing it, so that shedding it costs little.

use arpeggio_engine::{MissingServUrn, model::Arrival};

use super::read::{priority, rank};
use crate::{
    Decide, Message, Operation, Pcf,
    session::{Class, Key},
};

/// A service that is an emergency or has priority has one of these in its body.
const SIGNS: [&str; 5] = ["sos", "mps", "mcs", "mcptt", "mcvideo"];

#[doc(hidden)]
impl<D: Decide> Pcf<D> {
    /// The [rank](crate::Request::rank) that a message has if it is sound, unless it could be about
    /// an emergency.
    pub fn preclassify(&self, message: &Message) -> Option<u8> {
        let (operation, id) = message.route().ok()?;
        let is_plain = |signs: &[&str]| {
            let text = str::from_utf8(message.body).ok()?.to_ascii_lowercase();
            // An escape could hide any word.
            let has_sign =
                text.contains("\\u") || signs.iter().any(|it| text.contains(&it.to_ascii_lowercase()));
            (!has_sign).then_some(Class::Ordinary)
        };
        let class = match operation {
            Operation::CreateSmPolicy => is_plain(&Vec::from_iter(
                self.network.emergency_dnns.iter().filter_map(|dnn| dnn.split('.').next()),
            ))?,
            Operation::CreateAppSession if self.network.missing_serv_urn != MissingServUrn::Reject => {
                return None;
            }
            Operation::CreateAppSession => is_plain(&SIGNS)?,
            Operation::GetSmPolicy | Operation::UpdateSmPolicy | Operation::DeleteSmPolicy => {
                self.table.get(id)?.lock().class()
            }
            _ => self.table.find(&Key::App(id)).pop()?.lock().app(id)?.class,
        };
        let stated = message.priority.and_then(|text| priority(text.trim())?.try_into().ok());
        let creates = matches!(operation, Operation::CreateSmPolicy | Operation::CreateAppSession);
        (class != Class::Emergency)
            .then(|| rank(stated.unwrap_or(Arrival::DEFAULT_MESSAGE_PRIORITY), class, creates))
    }
}
