<?xml version="1.0"?>
<!-- Ends invite.xml's call. -->
<scenario name="bye">
  <send retrans="500"><![CDATA[
    BYE sip:callee@[core] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=z9hG4bK-[call_id]-3
    From: <sip:caller@ims.example>;tag=caller
    To: <[uri]>;tag=callee
    Call-ID: [call_id]
    CSeq: 3 BYE
    Max-Forwards: 70
    Route: <sip:[remote_ip]:[remote_port];lr>
    Content-Length: 0
  ]]></send>
  <recv response="200"/>
</scenario>
