package verify

// These give the rest of the module controls that must not be methods of a public type, where any plug-in
// could call them. Each is set once, when the package that implements it is initialized.
var (
	// DeferChecks leaves the slow part of a *fw.Engine's checks to the engine's owner. The engine calls notify
	// whenever there is work to take; that must not block or call the engine. With nil it does the work itself.
	DeferChecks func(engine any, notify func())

	// NewBatch returns an empty batch for a *fw.Engine.
	NewBatch func(engine any) Batch

	// UseDigests makes the node of a *partition.View put a bare digest on its heartbeats and accept only such ones.
	// That proves nothing about the sender. It is for simulations, which would spend most of their time on Ed25519.
	UseDigests func(view any)
)

// Batch is the work on a few packets' checks. It can be used again after Finish. Take and Finish count as
// calls of the engine, and must not come from a link, a handler or a plug-in.
type Batch interface {
	// Take fills an empty batch, and reports whether there was work. Faces take turns.
	Take() bool
	// Work is safe to call while the engine and other batches are running.
	Work()
	// Finish empties the batch after its Work, and delivers the Data whose turn has come.
	Finish()
}
