<?xml version="1.0"?>
<!-- Answers nothing. The test reads what arrives from SIPp's message file. -->
<scenario name="listen">
  <recv request=".*" regexp_match="true"/>
</scenario>
