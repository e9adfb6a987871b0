<?xml version="1.0"?>
<!-- Moves the voice of invite.xml's call to another port. -->
<scenario name="reinvite">
  <send retrans="500"><![CDATA[
    INVITE sip:callee@[core] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=z9hG4bK-[call_id]-2
    From: <sip:caller@ims.example>;tag=caller
    To: <[uri]>;tag=callee
    Call-ID: [call_id]
    CSeq: 2 INVITE
    Max-Forwards: 70
    Route: <sip:[remote_ip]:[remote_port];lr>
    Contact: <sip:caller@[local_ip]:[local_port]>
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=caller 1 2 IN IP4 [local_ip]
    s=-
    c=IN IP4 [local_ip]
    t=0 0
    m=audio 52010 RTP/AVP 8
    b=AS:80
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="200"/>
  <send><![CDATA[
    ACK sip:callee@[core] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=z9hG4bK-[call_id]-reinvite-ack
    From: <sip:caller@ims.example>;tag=caller
    To: <[uri]>;tag=callee
    Call-ID: [call_id]
    CSeq: 2 ACK
    Max-Forwards: 70
    Route: <sip:[remote_ip]:[remote_port];lr>
    Content-Length: 0
  ]]></send>
</scenario>
