//! SMFs report each change of cell just while the active policy can depend on it.

use arpeggio_assure::proof::{Effort, may_read_cell};
use arpeggio_engine::BUILTIN;
use serde_json::json;

use super::{harness::*, mock::PATIENCE};
use crate::{
    proof::PLANTED,
    support::{build, load},
};

const BY_CELL: &str =
    "name = 'stadium'\n[[rule]]\nname = 'x'\nwhen.cell = '001-01-000000007'\ngrant.level = 4";
const BY_AREA: &str = "name = 'district'\n[[rule]]\nname = 'x'\nwhen.tai = '001-01-000007'\ngrant.level = 4";

fn is_armed(pcf: &Pcf, session: &str) -> bool {
    pcf.smf.session(session, |it| it.triggers.as_array().unwrap().contains(&json!("SCELL_CH")))
}

#[test]
fn a_table_on_the_cell_has_it_reported_and_decides_on_the_present_one() {
    let pcf = Pcf::start("");
    pcf.scratch.write("cell/rules.toml", BY_CELL);
    pcf.scratch.write("area/rules.toml", BY_AREA);
    let session = pcf.open(IMS, json!({}));
    assert!(!is_armed(&pcf, &session));

    pcf.policy(&["load", &pcf.scratch.path("cell")]).exits(0);
    assert!(is_armed(&pcf, &pcf.open(IMS, ue(2))));
    eventually(|| is_armed(&pcf, &session));

    let plmn = json!({"mcc": "001", "mnc": "01"});
    let cell =
        json!({"tai": {"plmnId": plmn, "tac": "00002a"}, "ncgi": {"plmnId": plmn, "nrCellId": "000000007"}});
    let report = json!({"repPolicyCtrlReqTriggers": ["SCELL_CH"], "userLocationInfo": {"nrLocation": cell}});
    pcf.update(&session, report).is(200);
    pcf.open(CALL, json!({}));
    assert_eq!(level(&pcf.get(&session).body["policy"]), 4);

    // On another radio the UE is in that cell no longer.
    pcf.update(&session, json!({"ratType": "EUTRA"})).is(200);
    pcf.open(CALL, json!({"afAppId": "second"}));
    let policy = pcf.get(&session).body["policy"].take();
    assert_eq!(policy["qosDecs"][&ids(&policy)[1]]["arp"]["priorityLevel"], 9);

    pcf.policy(&["load", &pcf.scratch.path("area")]).exits(0);
    eventually(|| !is_armed(&pcf, &session));
}

#[test]
fn a_program_may_read_the_cell_unless_it_is_proved_not_to() {
    let effort = Effort { timeout: PATIENCE * 10, watch: &|_| true };
    for (component, settings, reads_cell) in [
        (BUILTIN, "", false),
        (&build("policies/disaster"), "", false),
        (&PLANTED, "mistake = 'hour'", false),
        (&PLANTED, "mistake = 'cell'", true),
    ] {
        let policy = load(Default::default(), component, settings).unwrap();
        assert_eq!(may_read_cell(&policy, &effort), reads_cell, "{settings}");
    }
}
