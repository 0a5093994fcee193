<?xml version="1.0" encoding="utf-8"?>
<!-- A vendor's own structure: Block { Name: String, History: Int16[], SP: Pair { Command, InUse: Float } } -->
<UANodeSet xmlns="http://opcfoundation.org/UA/2011/03/UANodeSet.xsd">
  <NamespaceUris><Uri>urn:site:types</Uri></NamespaceUris>
  <Models><Model ModelUri="urn:site:types" Version="1.0.0" PublicationDate="2020-01-01T00:00:00Z"/></Models>
  <UADataType NodeId="ns=1;i=1" BrowseName="1:Pair">
    <DisplayName>Pair</DisplayName>
    <References>
      <Reference ReferenceType="i=45" IsForward="false">i=22</Reference>
      <Reference ReferenceType="i=38">ns=1;i=11</Reference>
    </References>
    <Definition Name="1:Pair">
      <Field Name="Command" DataType="i=10"/>
      <Field Name="InUse" DataType="i=10"/>
    </Definition>
  </UADataType>
  <UADataType NodeId="ns=1;i=2" BrowseName="1:Block">
    <DisplayName>Block</DisplayName>
    <References>
      <Reference ReferenceType="i=45" IsForward="false">i=22</Reference>
      <Reference ReferenceType="i=38">ns=1;i=12</Reference>
    </References>
    <Definition Name="1:Block">
      <Field Name="Name" DataType="i=12"/>
      <Field Name="History" DataType="i=4" ValueRank="1"/>
      <Field Name="SP" DataType="ns=1;i=1"/>
    </Definition>
  </UADataType>
  <UAObject NodeId="ns=1;i=11" BrowseName="Default Binary">
    <DisplayName>Default Binary</DisplayName>
    <References><Reference ReferenceType="i=40">i=76</Reference></References>
  </UAObject>
  <UAObject NodeId="ns=1;i=12" BrowseName="Default Binary">
    <DisplayName>Default Binary</DisplayName>
    <References><Reference ReferenceType="i=40">i=76</Reference></References>
  </UAObject>
</UANodeSet>
