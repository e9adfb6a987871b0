<?xml version="1.0"?>
<!-- The next hop. It accepts registrations and answers calls, but lets one with "Subject: ring" ring. -->
<scenario name="core">
  <recv request="REGISTER" optional="true" next="accept"/>
  <recv request="INVITE">
    <action>
      <ereg regexp="ring" search_in="hdr" header="Subject:" assign_to="ring"/>
      <ereg regexp="Via: [^[:cntrl:]]*[[:cntrl:]]+Via: [^[:cntrl:]]*" search_in="msg" assign_to="vias"/>
    </action>
  </recv>
  <nop test="ring" next="ring"/>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:];tag=callee
    [last_Call-ID:]
    [last_CSeq:]
    [last_Record-Route:]
    Contact: <sip:callee@[local_ip]:[local_port]>
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=callee 1 1 IN IP4 [local_ip]
    s=-
    c=IN IP4 [local_ip]
    t=0 0
    m=audio 41000 RTP/AVP 8
    b=AS:80
  ]]></send>

  <label id="up"/>
  <recv request="ACK" optional="true" next="up"/>
  <recv request="BYE" optional="true" next="accept"/>
  <recv request="INVITE"/>
  <send next="up"><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    [last_Record-Route:]
    Contact: <sip:callee@[local_ip]:[local_port]>
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=callee 1 1 IN IP4 [local_ip]
    s=-
    c=IN IP4 [local_ip]
    t=0 0
    m=audio 41000 RTP/AVP 8
    b=AS:80
  ]]></send>

  <label id="ring"/>
  <send><![CDATA[
    SIP/2.0 180 Ringing
    [last_Via:]
    [last_From:]
    [last_To:];tag=callee
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0
  ]]></send>
  <recv request="CANCEL"/>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:];tag=callee
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0
  ]]></send>
  <send><![CDATA[
    SIP/2.0 487 Request Terminated
    [$vias]
    [last_From:]
    [last_To:];tag=callee
    [last_Call-ID:]
    CSeq: 1 INVITE
    Content-Length: 0
  ]]></send>
  <recv request="ACK" next="end"/>

  <label id="accept"/>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0
  ]]></send>
  <label id="end"/>
</scenario>
