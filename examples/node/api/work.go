package api

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"github.com/holiman/uint256"

	"github.com/mazzaroth-go/mazzaroth"
)

const (
	keptJobs = 128
	jobLife  = 100 * time.Millisecond // a template is handed out for so long, unless the best block changes
)

// Work is the reply to GET /work.
type Work struct {
	mazzaroth.Job
	// ProofOfWork names the function whose result must be below the target.
	ProofOfWork string `json:"proof_of_work"`
	Size        uint64 `json:"size"`
}

// Solution is the body of POST /work.
type Solution struct {
	Seal  mazzaroth.Hash `json:"seal"`
	Nonce uint64         `json:"nonce"`
}

// Solved is the reply to POST /work.
type Solved struct {
	Block mazzaroth.Hash `json:"block"`
	New   bool           `json:"new"`
}

// jobs are the templates that outside miners were given, by seal.
type jobs struct {
	mu     sync.Mutex
	given  *simplelru.LRU[mazzaroth.Hash, *mazzaroth.Block]
	latest *mazzaroth.Block
	madeAt time.Time
}

func newJobs() *jobs {
	given, _ := simplelru.NewLRU[mazzaroth.Hash, *mazzaroth.Block](keptJobs, nil) // It fails only for a size below 1.
	return &jobs{given: given}
}

func (j *jobs) template(engine *mazzaroth.Engine, miner mazzaroth.Address) (*mazzaroth.Block, error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if b := j.latest; b != nil && b.Header.Miner == miner && time.Since(j.madeAt) < jobLife && b.Header.Parents[0] == engine.Best().Hash() {
		return b, nil
	}
	block, err := engine.Template(miner)
	if err == nil {
		j.latest, j.madeAt = block, time.Now()
		j.given.Add(block.Header.Job().Seal, block)
	}
	return block, err
}

func (j *jobs) find(seal mazzaroth.Hash) (*mazzaroth.Block, bool) {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.given.Get(seal)
}

func (s *server) work(r *http.Request) (Work, error) {
	miner := s.Miner
	if text := query(r, "miner"); text != "" {
		if err := miner.UnmarshalText([]byte(text)); err != nil {
			return Work{}, fmt.Errorf("miner: %w", err)
		} else if err := miner.CheckKey(); err != nil {
			return Work{}, fmt.Errorf("miner: %w", err)
		}
	}
	if err := s.Node.Ready(); err != nil {
		return Work{}, err
	}
	block, err := s.jobs.template(s.Engine, miner)
	if err != nil {
		return Work{}, err
	}
	rules, err := s.params.Rules(s.params.Era(block.Header.Size - 1))
	job := block.Header.Job()
	bound, overflow := new(uint256.Int).MulOverflow(job.Target.Int(), uint256.NewInt(max(1, rules.AttemptWork)))
	if overflow {
		bound.SetAllOne()
	}
	job.Target = bound.Bytes32()
	return Work{job, cmp.Or(rules.ProofOfWork, "sha256"), block.Header.Size}, err
}

func (s *server) solution(r *http.Request) (Solved, error) {
	request, err := readRequest[Solution](r)
	if err != nil {
		return Solved{}, err
	}
	template, ok := s.jobs.find(request.Seal)
	if !ok {
		return Solved{}, &Error{http.StatusGone, "no such job, or it is too old; get another"}
	}
	block := *template
	block.Header.Nonce = request.Nonce
	if err = s.Node.SubmitBlock(&block); errors.Is(err, mazzaroth.ErrDuplicate) {
		return Solved{block.Hash(), false}, nil
	}
	return Solved{block.Hash(), true}, err
}
