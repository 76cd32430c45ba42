package mazzaroth

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/holiman/uint256"

	"github.com/mazzaroth-go/mazzaroth/internal/parallel"
	"github.com/mazzaroth-go/mazzaroth/internal/sha256x"
)

// A Target is a big-endian 256-bit number that a block's proof of work must be below:
// its hash, unless the network has another [ProofOfWork]. A larger target is easier.
// Its text form is 64 hex digits.
//
// No target in a valid header is below 2^128+1, so work stays under 2^128 and
// no sum of work can overflow.
type Target [32]byte

var hardestTarget = Target{15: 1, 31: 1}

// TargetFor returns the target that takes the given number of attempts to meet,
// on average. Zero and one give the easiest target there is.
func TargetFor(attempts uint64) Target {
	t := new(uint256.Int).SetAllOne()
	return t.Div(t, uint256.NewInt(max(attempts, 1))).Bytes32()
}

// Int returns the target as a new integer. For the way back, use Target(i.Bytes32()).
func (t Target) Int() *uint256.Int { return new(uint256.Int).SetBytes32(t[:]) }

// Work returns 2^256 / t, rounded down: the mean number of attempts that meet t.
// For targets 0 and 1, where that does not fit, it returns 2^256 - 1.
func (t Target) Work() *uint256.Int {
	target, work := t.Int(), new(uint256.Int)
	if target.LtUint64(2) {
		return work.SetAllOne()
	}
	// 2^256 / t = (2^256 - t) / t + 1.
	return work.AddUint64(work.Div(work.Neg(target), target), 1)
}

func (t Target) compare(other Target) int { return Hash(t).Compare(Hash(other)) }

func (t Target) metBy(hash Hash) bool { return hash.Compare(Hash(t)) < 0 }

// String returns 64 hex digits.
func (t Target) String() string { return Hash(t).String() }

// MarshalText returns 64 hex digits.
func (t Target) MarshalText() ([]byte, error) { return Hash(t).MarshalText() }

// UnmarshalText reads 64 hex digits. Anything else is an [ErrEncoding].
func (t *Target) UnmarshalText(text []byte) error { return (*Hash)(t).UnmarshalText(text) }

const (
	// searchChunk is how many nonces a worker tries between two looks at its
	// context: a few milliseconds' worth on portable code, far less on a kernel.
	searchChunk = 1 << 15
)

// A Job is all that a miner needs to know of a block: it looks for a nonce with
//
//	SHA-256(Seal ‖ nonce) < Target
//
// where the nonce is 8 bytes, and it, the hash and the target are big-endian.
// With its padding the message is one SHA-256 block, so an attempt costs one
// compression. A Job is a plain value, safe for concurrent use.
type Job struct {
	// Seal is the SHA-256 of the header's encoding without the nonce, which is
	// its last 8 bytes.
	Seal   Hash   `json:"seal"`
	Target Target `json:"target"`
}

// Job returns the work that h calls for. A nonce that solves it goes in h.Nonce.
// A change to any other field of h makes it another job.
func (h *Header) Job() Job { return Job{Seal: h.seal(), Target: h.Target} }

// Check reports whether nonce solves the job.
func (j Job) Check(nonce uint64) bool { return j.Target.metBy(sealedHash(j.Seal, nonce)) }

// Scan tries count nonces from start upward, with 0 after the largest, and returns
// the first that solves the job, or 0 and false. The answer is the same on every
// [HashKernel]. It runs on the calling goroutine and does not allocate.
func (j Job) Scan(start, count uint64) (nonce uint64, found bool) {
	return sha256x.Scan((*[32]byte)(&j.Seal), (*[32]byte)(&j.Target), start, count)
}

// Search returns the first nonce that solves the job, in the order of [Job.Scan].
// It uses up to the given number of goroutines, and no more than GOMAXPROCS, which
// is also what 0 means. Their number does not change the answer, and none outlives
// the call.
//
// It returns ctx.Err() within milliseconds of ctx ending, unless it has a nonce by
// then. It fails with [ErrConfig] if workers is negative, and with [ErrWork] if no
// nonce solves the job, which it sees at once for a zero target.
func (j Job) Search(ctx context.Context, start uint64, workers int) (uint64, error) {
	if workers < 0 {
		return 0, fmt.Errorf("%w: %d workers", ErrConfig, workers)
	}
	if err := ctx.Err(); err != nil {
		return 0, err
	}
	if j.Target == (Target{}) {
		return 0, fmt.Errorf("%w: no hash is below a zero target", ErrWork)
	}
	// An easy job is done in less time than it takes to start a goroutine.
	if nonce, found := j.Scan(start, searchChunk); found {
		return nonce, nil
	}
	s := nonceSearch{scan: j.Scan, chunkSize: searchChunk, start: start}
	return s.run(ctx, workers)
}

// A nonceSearch deals out chunks of nonces in order. A worker always finishes the
// chunk that it took, so no solution comes before the least one reported.
type nonceSearch struct {
	scan      func(start, count uint64) (nonce uint64, found bool)
	chunkSize uint64
	start     uint64        // of the first chunk, which the caller has tried
	chunk     atomic.Uint64 // the last one dealt
	found     atomic.Bool

	mu     sync.Mutex
	offset uint64 // of the first solution, from start
}

func (s *nonceSearch) run(ctx context.Context, workers int) (uint64, error) {
	if cores := runtime.GOMAXPROCS(0); workers == 0 || workers > cores {
		workers = cores
	}
	s.offset = math.MaxUint64
	searching, stop := context.WithCancel(ctx)
	defer stop()
	parallel.Run(workers, func() {
		defer stop() // Or after a panic in a user's function, the others would search on.
		s.work(searching)
	})
	if s.found.Load() {
		return s.start + s.offset, nil
	}
	return 0, cmp.Or(ctx.Err(), fmt.Errorf("%w: no nonce meets the target", ErrWork))
}

func (s *nonceSearch) work(ctx context.Context) {
	for !s.found.Load() && ctx.Err() == nil {
		chunk := s.chunk.Add(1)
		if chunk > math.MaxUint64/s.chunkSize {
			return
		}
		if nonce, found := s.scan(s.start+chunk*s.chunkSize, s.chunkSize); found {
			s.found.Store(true)
			s.mu.Lock()
			s.offset = min(s.offset, nonce-s.start)
			s.mu.Unlock()
		}
		// With a worker on every core, the rest of the node would otherwise wait
		// 10 ms for each turn, and on wasm for good.
		runtime.Gosched()
	}
}

// Mine sets b.Header.Nonce to the first nonce that meets the header's target,
// counting from the one that it holds. It uses all cores and fails as [Job.Search]
// does, leaving b unchanged, or with [ErrConfig] if b is nil. It knows only SHA-256:
// on a network with another [ProofOfWork], use [Engine.Mine].
func Mine(ctx context.Context, b *Block) error {
	if b == nil {
		return fmt.Errorf("%w: there is no block to mine", ErrConfig)
	}
	nonce, err := b.Header.Job().Search(ctx, b.Header.Nonce, 0)
	if err != nil {
		return err
	}
	b.Header.Nonce = nonce
	return nil
}

// A ProofOfWork is a function that miners compute in place of SHA-256, such as Argon2.
// A nonce solves a block if the result, as a big-endian number, is below the header's
// target times [Params.AttemptWork]. The seal is as in [Job], and a block is still named
// by [Header.Hash]. The function must be pure, and safe for concurrent use.
//
// A node computes it once for each new block that anyone sends, so keep it within a few
// milliseconds.
type ProofOfWork func(seal Hash, nonce uint64) Hash

// Mine is like the function [Mine], with the proof of work that the network has for the
// block, and on at most the given number of goroutines; 0 means all cores.
func (e *Engine) Mine(ctx context.Context, b *Block, workers int) error {
	if b == nil || workers < 0 {
		return fmt.Errorf("%w: mining needs a block, and 0 or more workers", ErrConfig)
	}
	return e.eras.of(&b.Header).mine(ctx, &b.Header, workers)
}

func (r *era) mine(ctx context.Context, h *Header, workers int) (err error) {
	nonce := h.Nonce
	if r.pow == nil || h.Target == (Target{}) {
		nonce, err = h.Job().Search(ctx, nonce, workers)
	} else if solves := r.solver(h); !solves(nonce) {
		s := nonceSearch{scan: func(nonce, _ uint64) (uint64, bool) { return nonce, solves(nonce) }, chunkSize: 1, start: nonce}
		nonce, err = s.run(ctx, workers)
	}
	if err == nil {
		h.Nonce = nonce
	}
	return err
}

// solver returns a test of nonces for a header.
func (r *era) solver(h *Header) func(nonce uint64) bool {
	job := h.Job()
	if r.pow == nil {
		return job.Check
	}
	bound := job.Target.Int()
	if _, overflow := bound.MulOverflow(bound, uint256.NewInt(max(r.params.AttemptWork, 1))); overflow {
		bound.SetAllOne()
	}
	return func(nonce uint64) bool { return Target(bound.Bytes32()).metBy(r.pow(job.Seal, nonce)) }
}

func (r *era) checkWork(h *Header, hash Hash) error {
	if r.pow == nil && h.Target.metBy(hash) || r.pow != nil && r.solver(h)(h.Nonce) {
		return nil
	}
	return fmt.Errorf("%w: the hash is not below %v", ErrWork, h.Target)
}

// HashKernel names the code that searches for nonces in this process: "avx512" (16
// lanes), "sha" (the x86 SHA extensions), "avx2" (8 lanes) or "portable". It is
// the first of these that the CPU has. GODEBUG=cpu.avx512f=off, cpu.sha=off,
// cpu.avx2=off and cpu.all=off rule kernels out, and the purego build tag leaves
// only "portable". Later releases may add names.
func HashKernel() string { return sha256x.Kernel() }
