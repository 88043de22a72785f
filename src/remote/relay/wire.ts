// The TLS of ../tls.ts, by calls to the OpenSSL that Node exports. Node's streams would add JavaScript and copies to
// every transfer.
import koffi from "koffi";
import { CIPHER, HANDSHAKE_MS, IDENTITY } from "../protocol.ts";
import { end, Poll } from "./descriptors.ts";

const BUFFER_BYTES = 128 * 1024;
// From OpenSSL's headers.
const SET_MIN_VERSION = 123;
const BIO_CTRL = { pending: 10, flush: 11, bufferSize: 117 };
const [TLS_1_3, VERIFY_PEER, WANT_READ, WANT_WRITE] = [0x304, 1, 2, 3];

export const linked = koffi.load(null);
const sslRead = linked.func("int SSL_read(void *, void *, int)");
const sslWrite = linked.func("int SSL_write(void *, const void *, int)");
const sslError = linked.func("int SSL_get_error(void *, int)");
const bioControl = linked.func("long BIO_ctrl(void *, int, long, void *)");

export class Wire {
  readonly ssl: unknown;
  readonly poll: Poll;
  /** One system call serves many records. OpenSSL's own read-ahead would move all that it has for each. */
  private readonly buffer: unknown;

  /** `key` is in hex. */
  constructor(fd: number, key: string, side: "caller" | "listener") {
    this.poll = new Poll(fd, "the other machine has ended it, or is out of reach");
    const context = linked.func("void *SSL_CTX_new(void *)")(linked.func("void *TLS_method()")());
    const ssl: unknown = linked.func("void *SSL_new(void *)")(context);
    const control = linked.func("long SSL_ctrl(void *, int, long, void *)");
    const isSet =
      control(ssl, SET_MIN_VERSION, TLS_1_3, null) && linked.func("int SSL_set_ciphersuites(void *, str)")(ssl, CIPHER);
    if (!isSet) end(`OpenSSL does not offer ${CIPHER}`);
    const buffer = linked.func("void *BIO_new(void *)")(linked.func("void *BIO_f_buffer()")());
    bioControl(buffer, BIO_CTRL.bufferSize, BUFFER_BYTES, null);
    const socket = linked.func("void *BIO_new_socket(int, int)")(fd, 0);
    this.buffer = linked.func("void *BIO_push(void *, void *)")(buffer, socket);
    linked.func("void SSL_set_bio(void *, void *, void *)")(ssl, this.buffer, this.buffer);
    useKey(ssl, Buffer.from(key, "hex"), side);
    this.ssl = ssl;
  }

  async shakeHands(): Promise<void> {
    const step = linked.func("int SSL_do_handshake(void *)");
    const late = setTimeout(end, HANDSHAKE_MS, "the other machine does not answer");
    for (let result = step(this.ssl); result !== 1; result = step(this.ssl)) {
      this.requireOpen(result);
      await new Promise((resolve) => {
        // koffi calls from outside Node's callback scope, where a promise would not settle.
        this.poll.ready = () => void setImmediate(resolve);
      });
    }
    clearTimeout(late);
    if (!linked.func("int SSL_session_reused(void *)")(this.ssl)) end("the other machine has not shown the key");
  }

  /** Both return the number of bytes, which is 0 if the socket is not ready. A write must then be repeated. */
  readonly read = (bytes: Buffer): number => this.requireOpen(sslRead(this.ssl, bytes, bytes.length));
  readonly write = (bytes: Buffer): number => this.requireOpen(sslWrite(this.ssl, bytes, bytes.length));

  /** Whether it has read ahead, which no poll would report. */
  hasPending(): boolean {
    return bioControl(this.buffer, BIO_CTRL.pending, 0, null) > 0;
  }

  /** False if the socket has not taken all. */
  flush(): boolean {
    return bioControl(this.buffer, BIO_CTRL.flush, 0, null) > 0;
  }

  /** Takes the result of OpenSSL's last call. */
  requireOpen(result: number): number {
    if (result > 0) return result;
    const error: number = sslError(this.ssl, result);
    return error === WANT_READ || error === WANT_WRITE ? 0 : end("the other machine has ended it, or lacks its key");
  }
}

function useKey(ssl: unknown, key: Buffer, side: "caller" | "listener"): void {
  const copy = linked.func("void memcpy(void *, const void *, size_t)");
  const give = (target: unknown, bytes: Buffer): number => {
    copy(target, bytes, bytes.length);
    return bytes.length;
  };
  const register = (prototype: string, callback: (...args: unknown[]) => number): unknown =>
    koffi.register(callback, koffi.pointer(koffi.proto(prototype)));
  if (side === "caller") {
    const callback = register("uint Key(void *, void *, void *, uint)", (_ssl, _identity, psk) => give(psk, key));
    linked.func("void SSL_set_psk_server_callback(void *, Key *)")(ssl, callback);
    linked.func("void SSL_set_accept_state(void *)")(ssl);
    return;
  }
  const callback = register("uint Key(void *, void *, void *, uint, void *, uint)", (_ssl, _hint, identity, _, psk) => {
    give(identity, Buffer.from(`${IDENTITY}\0`));
    return give(psk, key);
  });
  linked.func("void SSL_set_psk_client_callback(void *, Key *)")(ssl, callback);
  // No certificate is trusted, so this refuses every one.
  linked.func("void SSL_set_verify(void *, int, void *)")(ssl, VERIFY_PEER, null);
  linked.func("void SSL_set_connect_state(void *)")(ssl);
}
