export interface VmConfig {
  name: string;
  /** The name of a hypervisor in `vmm/registry.ts`. */
  type: string;
  socket?: string;
  domain?: string;
  uri?: string;
  vmid?: number;
  /** What a rename does not change, such as a domain's UUID. Known only if its hypervisor has listed the VM. */
  identity?: string;
  /** It stands for this machine's VM of that name, and for its namesakes on the paired machines. */
  migrates?: boolean;
  /** The guest's vsock address. */
  cid?: number;
  /** Send USB devices by USB/IP over vsock instead of through the hypervisor. */
  usbip?: boolean;
  /** The hypervisor's Unix socket that stands in for AF_VSOCK. */
  vsockSocket?: string;
  /** What this guest may do on the API, in place of the default for guests. */
  permissions?: Permission[];
  /** On the API, this guest sees and moves only the devices that a rule allows for it. */
  ownDevicesOnly?: boolean;
}

/** An entry of `vms` that is not used, mostly because it is switched off. Discovery must not bring it back. */
export type LeftOutVm = Partial<Pick<VmConfig, "name" | "type" | "domain" | "vmid">>;

/** What a VM that is left out of the config was limited to on the API. It takes permissions away, and gives none. */
export interface GuestLimits {
  cid: number;
  atMost?: string[];
  onlyVm?: string;
}

/** `list`, `listen` and `control` cover what the Python tool had. */
export const ALL_PERMISSIONS = ["list", "listen", "control", "status", "prompt", "answer", "reserve", "admin"] as const;

export type Permission = (typeof ALL_PERMISSIONS)[number];

export interface ApiConfig {
  enable: boolean;
  transports: ("unix" | "tcp" | "vsock")[];
  /** The file names no transports, so nobody has asked for the Unix socket. */
  transportsByDefault?: boolean;
  host: string;
  port: number;
  /** Each takes the place of `port` for its transport. */
  tcpPort?: number;
  vsockPort?: number;
  allowedCids?: number[];
  unixSocket: string;
  unixSocketUser?: string;
  unixSocketGroup?: string;
  /** Octal digits. */
  unixSocketMode?: string;
  token?: string;
  tokenFile?: string;
  /** Permissions for clients that have no others: all on a transport, or the user at this machine's screen. */
  grants: { unix: Permission[]; tcp: Permission[]; vsock: Permission[]; seat: Permission[] };
}

export interface GeneralConfig {
  matching: "strict" | "legacy";
  persistency: boolean;
  statePath: string;
  runtimeDir: string;
  crosvm: string;
  modprobe: string;
  modinfo: string;
  ovmfCode?: string;
  ovmfVars?: string;
  usbipPort: number;
  /** In seconds. */
  hookTimeout: number;
  /** Detach before the host sleeps and attach after it wakes. */
  detachOnSleep: boolean;
  /** The VMs that a hypervisor lists itself count as if they were in `vms`. */
  discoverVms: boolean;
  api: ApiConfig;
  /** Without `enable`, it is served only once root asks for it. */
  console: { enable?: boolean; host: string; port: number; allowedHosts: string[] };
  metrics: { enable: boolean; host: string; port: number };
  /** Without `host`, every address. */
  peers: { host?: string; port: number };
}

export interface AcpiTable {
  targetVm: string;
  acpiTable: string;
  setUser?: string;
  setGroup?: string;
}

/** All of a config except its rules. */
export interface Settings {
  vms: VmConfig[];
  leftOutVms?: LeftOutVm[];
  /** VMs are discovered, but no hypervisor has listed its own since the boot. */
  awaitsVms?: boolean;
  guestLimits?: GuestLimits[];
  general: GeneralConfig;
  usbAuthorization: {
    enable: boolean;
    deauthorizeUnmatched: boolean;
    holdWhileLocked: boolean;
    /** In seconds. */
    promptTimeout: number;
  };
  acpiTables: AcpiTable[];
}

/** Also needed by commands that run without a config. */
export const DEFAULT_RUNTIME_DIR = "/run/vhotplug";
export const DEFAULT_SOCKET = "/var/lib/vhotplug/vhotplug.sock";
/** Below 1024, so that no ordinary user of a guest can stand in for the agent. */
export const DEFAULT_USBIP_PORT = 324;
export const DEFAULT_PEER_PORT = 2002;
