//! The lists of a rule table, as spreadsheets save and spoil them.

use std::path::Path;

use arpeggio_rules::source::Source;

use crate::support::{Scratch, has};

/// The component of a table whose one rule takes `fact` from this list.
fn read(fact: &str, list: impl AsRef<[u8]>) -> Result<Vec<u8>, String> {
    let scratch = Scratch::new();
    scratch.write("list.csv", list);
    scratch
        .write("rules.toml", format!("[[rule]]\nname = 'x'\nwhen.{fact}.file = 'list.csv'\ngrant.level = 4"));
    let source = Source::read(Path::new(&scratch.path("")), &Default::default(), Default::default());
    source.map(|it| it.component).map_err(|error| error.to_string())
}

#[test]
fn a_list_means_the_same_however_it_was_saved() {
    let clean = read("tai", "tai\n001-01-00002a\n001-01-000100").unwrap();
    assert!(clean != read("tai", "tai\n001-01-00002a").unwrap());
    let usual = "Flooded areas;;\r\n;;\r\nPlace;TAI;Note\r\nHafen;001-01-00002A;\"a;b\r\nc\"\r\n;;\r\nSüd; 001-01-000100 ;\r\n";
    let utf16 = |unit: fn(u16) -> [u8; 2]| format!("\u{feff}{usual}").encode_utf16().flat_map(unit).collect();
    let texts = [
        usual,
        "\u{feff}tai\r001-01-000100\r001-01-00002a\r001-01-00002a",
        "001-01-00002a\n001-01-000100\n",
        "sep=|\nplace|Tracking area\na|=\"001-01-00002a\"\nb|'001-01-000100",
        "MCC\tMNC\tTAC (decimal)\n001\t01\t42\n001\t01\t256",
        "mcc,mnc,TAC (hex)\n001,01,2A\n001,01,100",
    ];
    let unmarked = usual.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let latin = usual.chars().map(|latin| latin as u8).collect();
    let encoded: [Vec<u8>; 4] = [utf16(u16::to_le_bytes), utf16(u16::to_be_bytes), unmarked, latin];
    for list in texts.map(Vec::from).into_iter().chain(encoded) {
        assert!(read("tai", &list).unwrap() == clean, "{}", String::from_utf8_lossy(&list));
    }
    assert!(read("supi", "IMSI\n001017770000001") == read("supi", "supi\nIMSI-001017770000001"));
}

#[test]
fn a_spoilt_or_doubtful_value_is_named_by_its_row() {
    for (fact, list, parts) in [
        ("supi", "Crews\n\nIMSI\n1.01E+12", ["row 4", "made a number of `1.01E+12`"]),
        ("supi", "name;imsi\na;001017770000001\nb;1,01777E+12", ["row 3", "made a number"]),
        ("supi", "1017770000001\n001017770000002", ["row 1", "leading zeros"]),
        ("gpsi", "msisdn\n2025550147", ["row 2", "country code"]),
        ("serving_plmn", "plmn\n01-Jan", ["row 2", "made a date"]),
        ("tai", "mcc,mnc,tac\n1,1,00002a", ["row 2", "lost leading zeros"]),
        ("tai", "mcc,mnc,tac\n001,01,100", ["row 2", "decimal or hexadecimal"]),
        ("tai", "place,tai\nharbour,", ["row 2", "missing"]),
        ("tai", "tai,place\n001-01-00002a,\"harbour\n001-01-00002b,town", ["row 2", "never closed"]),
        ("tai", "from,to\n001-01-00002a,001-01-00002b", ["no column that is sure", "column ="]),
        ("tai", "tai\n001-01-00002a\0", ["is not text", "CSV"]),
        ("tai", "", ["is empty", "header"]),
        ("tai", "PK\x03\x04", ["is a workbook", "CSV"]),
    ] {
        has(&read(fact, list).err().unwrap(), &[&parts[..], &["list.csv"]].concat());
    }
}

#[test]
fn a_list_past_the_limit_is_refused() {
    has(&read("tai", "001-01-00002a\n".repeat(260_000)).err().unwrap(), &["limit of 250,000 rows"]);
}
