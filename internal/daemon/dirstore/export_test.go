package dirstore

import "time"

// SetRecheck changes how often a store in etcd reads the head's version unasked. It must precede Watch.
func SetRecheck(store Store, interval time.Duration) { store.(*etcd).recheck = interval }
