//! The bit rates of a media component's rule (TS 29.513 7.3.3).

use arpeggio_sbi::{
    BitRate, Direction,
    n5::{MediaComponent, MediaSubComponent},
    n7_decision::Rates,
};

use super::flows::Flow;
use crate::config::{WrittenReference, usable};

/// `usual` is for a flow that states no rate that it could use, and `most` is the operator's cap.
pub(super) fn rates(
    component: &MediaComponent,
    reference: Option<WrittenReference>,
    flows: &[&Flow],
    (usual, most): (u64, u64),
) -> Rates {
    // Kamailio sends `0 Kbps` for an SDP without a bandwidth.
    let given = |rate: Option<BitRate>| rate.map(|rate| rate.0.min(most)).filter(|&rate| rate > 0);
    let for_media = |rate: Option<BitRate>| given(rate.filter(|&rate| usable(rate).is_some()));
    // Open5GS would read 0 as missing, and so as 4 Tbps.
    let whole = |rate: u64| BitRate(rate.clamp(1, most).next_multiple_of(1000));
    let (set_maximum, set_minimum) =
        reference.map_or((None, None), |it| (it.max_bit_rate, it.guaranteed_bit_rate));
    let one_way = |direction, own: fn(&MediaSubComponent) -> Option<BitRate>, maximum, minimum| {
        // The operator's rates are the whole rule's.
        if let Some(maximum) = set_maximum {
            return [maximum, set_minimum.unwrap_or(maximum)].map(|rate| whole(rate.0));
        }
        let (mut maximum_sum, mut guaranteed_sum) = (0, 0);
        for flow in flows {
            let filters = flow.filters.iter().filter(|filter| filter.direction == direction).count();
            let media =
                for_media(own(flow.sub)).filter(|_| !flow.is_rtcp).or(for_media(maximum)).unwrap_or(usual);
            let rtcp = match (
                component.rs_bw.map(|rate| given(Some(rate))),
                component.rr_bw.map(|rate| given(Some(rate))),
            ) {
                (Some(senders), Some(receivers)) => senders.unwrap_or(0) + receivers.unwrap_or(0),
                (one, other) => one.or(other).flatten().unwrap_or(0).max(media / 20),
            };
            let guaranteed = for_media(minimum).map_or(media, |minimum| minimum.min(media));
            let (media, guaranteed, rtcp) = match (filters, flow.is_rtcp) {
                (0, _) => (0, 0, 0),
                (_, true) => (0, 0, given(own(flow.sub)).unwrap_or(rtcp)),
                (1, false) => (media, guaranteed, 0),
                // Kamailio has RTP and RTCP in one sub-component.
                (_, false) => (media, guaranteed, rtcp),
            };
            maximum_sum += media + rtcp;
            guaranteed_sum += guaranteed + rtcp;
        }
        let guaranteed = set_minimum.map_or(guaranteed_sum, |rate| rate.0);
        [guaranteed.max(maximum_sum), guaranteed].map(whole)
    };
    let [maxbr_ul, gbr_ul] =
        one_way(Direction::Uplink, |sub| sub.mar_bw_ul, component.mar_bw_ul, component.mir_bw_ul);
    let [maxbr_dl, gbr_dl] =
        one_way(Direction::Downlink, |sub| sub.mar_bw_dl, component.mar_bw_dl, component.mir_bw_dl);
    Rates { maxbr_ul, maxbr_dl, gbr_ul, gbr_dl }
}
