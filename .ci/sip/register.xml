<?xml version="1.0"?>
<!-- An emergency registration, for [seconds]. -->
<scenario name="register">
  <send retrans="500"><![CDATA[
    REGISTER sip:ims.example SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=z9hG4bK-[call_id]-1
    From: <sip:caller@ims.example>;tag=caller
    To: <sip:caller@ims.example>
    Call-ID: [call_id]
    CSeq: 1 REGISTER
    Max-Forwards: 70
    Contact: <sip:caller@[local_ip]:[local_port];sos>;expires=[seconds]
    Content-Length: 0
  ]]></send>
  <recv response="200"/>
</scenario>
