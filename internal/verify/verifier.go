package verify

import "github.com/icdn-go/icdn/ndn"

// Verifier is an fw.Host whose judgement of Data can take long, or change later. The engine uses it in
// place of Host.Accepts. Data that needs a check waits in a queue, and other traffic goes on.
type Verifier interface {
	// Trust says whether Data that the signer has signed may pass under a name. The engine asks for
	// each Data that arrives, with a signer of 0, and for each cache hit, with that of its Verdict.
	// So it has to be quick.
	Trust(name ndn.Name, signer SignerID) Trust
	// NewCheck starts the check of Data that has arrived and is not Trusted. The check may keep data.
	NewCheck(data *ndn.Data) Check
	// NoteKey is shown Trusted Data whose content is a key, when that arrives or is found in the cache.
	// It has to be quick, and must not keep data.
	NoteKey(data *ndn.Data)
}

// SignerID is a Verifier's own number for a key. Zero stands for a packet that was not checked.
type SignerID uint32

// Trust is a Verifier's quick answer.
type Trust uint8

// The answers, and what they mean for a cached packet.
const (
	Trusted     Trust = iota // it is served
	Untrusted                // it is evicted
	Undecided                // the Interest waits, since the Verifier is about to find out
	Undecidable              // it is kept but not served, since the Verifier cannot find out
)

// Check judges one Data packet, in as many steps as it needs. Calls to it never overlap. The engine
// drops it without notice if nobody waits for the Data any more.
type Check interface {
	// Next says what is to happen now. It is called as a Host's methods are, and has to be quick.
	Next() Verdict
	// Work does the slow part after StepWork. It may be called on any goroutine, while the engine
	// is running, and so must touch nothing but the check itself.
	Work()
}

// Step is what a Check asks of the engine.
type Step uint8

// The steps.
const (
	StepRefuse Step = iota // the Data counts as a NoRoute Nack from its sender
	StepAccept
	StepWork // call Work, and then Next
	StepWait // call Next again in a few milliseconds
)

// Verdict is a Check's next step. The other fields go with StepAccept.
type Verdict struct {
	Step Step
	// Signer is kept with the packet in the content store.
	Signer SignerID
	// NoCache keeps the packet out of the content store.
	NoCache bool
	// Prefix, if not empty, keeps the packet from Interests whose names do not start with it.
	Prefix ndn.Name
}

// Covers reports whether accepted Data may satisfy an Interest of that name.
func (v *Verdict) Covers(name ndn.Name) bool { return name.HasPrefix(v.Prefix) }
