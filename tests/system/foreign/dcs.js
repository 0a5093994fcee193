// A control system on another OPC UA stack, for the interoperability tests. Loopback only.
//
//   node dcs.js SETTINGS.json
//
// It is as awkward as the real ones that users report: one security mode, a log-in, Float tags, tiny
// operation limits, and no timestamps on writes. The last of these, and `ceiling`, are our imitation;
// the rest is enforced by node-opcua itself. It prints one JSON line for each happening, and takes
// lines {"id", "value", "status"} on standard input to change a tag at its source, or the "ServiceLevel".
"use strict";
const { readFileSync } = require("node:fs");
const { createInterface } = require("node:readline");
const opcua = require("node-opcua");

const settings = JSON.parse(readFileSync(process.argv[2], "utf8"));
const report = (event, fields) => console.log(JSON.stringify({ event, time: Date.now() / 1000, ...fields }));

// A Block of types.xml. With `exposed`, node-opcua gives each member a node of its own.
function serveBlock(space, parent, { id, value, exposed }) {
  const { addressSpace } = space;
  const dataType = addressSpace.findDataType("Block", addressSpace.getNamespaceIndex("urn:site:types"));
  const access = { accessLevel: "CurrentRead | CurrentWrite", userAccessLevel: "CurrentRead | CurrentWrite" };
  const variable = space.addVariable({ nodeId: id, browseName: id.slice(2), componentOf: parent, dataType, ...access });
  const block = addressSpace.constructExtensionObject(dataType, value);
  if (exposed) variable.bindExtensionObject(block, { createMissingProp: true });
  else variable.setValueFromSource({ dataType: "ExtensionObject", value: block });
}

// `drives` names the tag that follows this one, as a set-point in use follows its command.
// A `cleared` tag is set back to 0 after each write.
function serve(space, parent, { id, type, value, writable, ceiling, drives, cleared }, setters) {
  const accessLevel = writable ? "CurrentRead | CurrentWrite" : "CurrentRead";
  const array = Array.isArray(value);
  const variable = space.addVariable({
    nodeId: id, browseName: id.slice(2), componentOf: parent, dataType: type,
    valueRank: array ? 1 : -1, accessLevel, userAccessLevel: accessLevel,
  });
  const arrayType = array ? opcua.VariantArrayType.Array : opcua.VariantArrayType.Scalar;
  const set = (next, status = "Good") =>
    variable.setValueFromSource({ dataType: type, arrayType, value: next }, opcua.StatusCodes[status]);
  set(value);

  const original = variable.writeAttribute;
  variable.writeAttribute = (context, request, done) => {
    const { value: variant, sourceTimestamp, serverTimestamp } = request.value;
    const plain = (held) => (ArrayBuffer.isView(held) ? [...held] : held);
    const seen = { id, value: plain(variant.value), before: plain(variable.readValue().value.value) };
    const answer = (error, status) => {
      if (drives && status?.isGood()) setters[drives](variant.value);
      if (cleared) set(0);
      report("write", { ...seen, status: status?.name });
      done(error, status);
    };
    if (sourceTimestamp || serverTimestamp) return answer(null, opcua.StatusCodes.BadWriteNotSupported);
    if (ceiling !== undefined) variant.value = Math.min(variant.value, Math.fround(ceiling)); // as a Float holds it
    return original.call(variable, context, request, answer);
  };
  return set;
}

(async () => {
  const store = (name, trusting) =>
    new opcua.OPCUACertificateManager({
      rootFolder: `${settings.folder}/${name}`, automaticallyAcceptUnknownCertificate: trusting,
    });
  const server = new opcua.OPCUAServer({
    host: "127.0.0.1", hostname: "127.0.0.1", port: settings.port,
    registerServerMethod: opcua.RegisterServerMethod.HIDDEN,
    securityModes: [opcua.MessageSecurityMode[settings.mode]],
    securityPolicies: settings.policies.map((name) => opcua.SecurityPolicy[name]),
    allowAnonymous: false,
    nodeset_filename: [opcua.nodesets.standard, `${__dirname}/types.xml`],
    userManager: { isValidUser: (name, password) => name === settings.user && password === settings.password },
    serverCertificateManager: store("server", settings.trusting),
    userCertificateManager: store("users", false),
    serverCapabilities: { maxSessions: 2, operationLimits: { maxNodesPerRead: 4, maxNodesPerWrite: 2 } },
    ...settings.options,
  });
  await server.initialize();
  const { addressSpace } = server.engine;
  const space = addressSpace.registerNamespace(settings.namespace);
  const unit = space.addObject({ browseName: "Unit", organizedBy: addressSpace.rootFolder.objects });
  let level = settings.level ?? 255;
  const setters = { ServiceLevel: (next) => (level = next) };
  const get = () => new opcua.Variant({ dataType: "Byte", value: level });
  addressSpace.findNode(opcua.VariableIds.Server_ServiceLevel).bindVariable({ get }, true);
  for (const tag of settings.tags) setters[tag.id] = (tag.type === "Block" ? serveBlock : serve)(space, unit, tag, setters);
  await server.start();
  createInterface({ input: process.stdin })
    .on("line", (line) => {
      const { id, value, status } = JSON.parse(line);
      setters[id](value ?? NaN, status);
      report("set", { id });
    })
    .on("close", () => process.exit(0));
  report("ready", { certificate: server.certificateFile });
})();
