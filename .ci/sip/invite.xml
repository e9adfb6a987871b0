<?xml version="1.0"?>
<!-- Calls [uri], and leaves the call up. It claims a cell that the network did not provide. -->
<scenario name="invite">
  <send retrans="500"><![CDATA[
    INVITE [uri] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=z9hG4bK-[call_id]-1
    From: <sip:caller@ims.example>;tag=caller
    To: <[uri]>
    Call-ID: [call_id]
    CSeq: 1 INVITE
    Max-Forwards: 70
    Contact: <sip:caller@[local_ip]:[local_port]>
    P-Access-Network-Info: 3GPP-NR; utran-cell-id-3gpp=forged; network-provided
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=caller 1 1 IN IP4 [local_ip]
    s=-
    c=IN IP4 [local_ip]
    t=0 0
    m=audio 52000 RTP/AVP 8
    b=AS:80
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="200"/>
  <send><![CDATA[
    ACK sip:callee@[core] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=z9hG4bK-[call_id]-invite-ack
    From: <sip:caller@ims.example>;tag=caller
    To: <[uri]>;tag=callee
    Call-ID: [call_id]
    CSeq: 1 ACK
    Max-Forwards: 70
    Route: <sip:[remote_ip]:[remote_port];lr>
    Content-Length: 0
  ]]></send>
</scenario>
