// Package verify holds what the engine, the directory, the partition and the daemon share in order to
// check Data against origins' keys. It is apart from them so that none of this is public API.
//
// It may import ndn and internal/support.
package verify
