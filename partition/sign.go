package partition

import "github.com/icdn-go/icdn/ndn"

// AppendSigned encodes Data with this node's signature, which others check with directory.Node.Signed.
func (v *View) AppendSigned(dst []byte, data *ndn.Data) []byte { return data.Append(dst, v.signer) }
