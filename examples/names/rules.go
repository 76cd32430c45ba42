package main

import (
	"encoding/binary"
	"errors"
	"fmt"
	"regexp"

	"github.com/mazzaroth-go/mazzaroth"
)

const (
	purpose = "names request 1" // What signatures are for.
	term    = 864_000           // How many blocks a name lasts: a day.
)

var validName = regexp.MustCompile(`^[a-z0-9-]{1,63}$`)

// A request registers a name for its signer or, if To is set, transfers it.
// A transaction is a signed message of Fee, Nonce, To and the name.
type request struct {
	Fee, Nonce uint64
	To, signer mazzaroth.Address
	name       string
}

// The keys of the state. The names that expire at a position are a list, whose item 0 is its length.
func balanceKey(a mazzaroth.Address) string { return "balance/" + string(a[:]) }
func nonceKey(a mazzaroth.Address) string   { return "nonce/" + string(a[:]) }
func ownerKey(name string) string           { return "owner/" + name }
func dueKey(position, item uint64) string   { return fmt.Sprintf("due/%d/%d", position, item) }

var rules = mazzaroth.KVRules[request]{
	Check: check, Execute: execute, Genesis: genesis, EndBlock: endBlock, Rank: rank,
	NextNonce: func(s *mazzaroth.KVState, a mazzaroth.Address) uint64 { return s.Number(nonceKey(a)) },
}

func (r request) sign(network mazzaroth.Hash, key mazzaroth.Key) ([]byte, error) {
	message := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, r.Fee), r.Nonce)
	signed, err := key.Sign(network, purpose, append(append(message, r.To[:]...), r.name...))
	if err != nil {
		return nil, err
	}
	return signed.MarshalBinary()
}

// check refuses what is wrong in any state. Open has the signature checked too.
func check(c *mazzaroth.KVCheck, tx []byte) (request, error) {
	signed, err := c.Open(purpose, tx)
	if err != nil {
		return request{}, err
	}
	m := signed.Message
	if len(m) < 48 || !validName.Match(m[48:]) || binary.BigEndian.Uint64(m) == 0 {
		return request{}, errors.New("a request needs a fee, and a name of 1 to 63 of a-z, 0-9 and -")
	}
	fee, nonce := binary.BigEndian.Uint64(m), binary.BigEndian.Uint64(m[8:])
	return request{fee, nonce, mazzaroth.Address(m[16:48]), signed.Signer, string(m[48:])}, nil
}

// execute carries out a request. After an error, the library takes back what it wrote.
func execute(s *mazzaroth.KVState, r request) error {
	if next := s.Number(nonceKey(r.signer)); r.Nonce != next {
		return fmt.Errorf("the nonce is %d, and must be %d", r.Nonce, next)
	}
	s.SetNumber(nonceKey(r.signer), r.Nonce+1)
	switch owner, registers := s.Get(ownerKey(r.name)), r.To == (mazzaroth.Address{}); {
	case registers && owner == nil:
		due := s.Step.Position + term
		item := s.Number(dueKey(due, 0)) + 1
		s.SetNumber(dueKey(due, 0), item)
		s.Set(dueKey(due, item), []byte(r.name))
		s.Set(ownerKey(r.name), r.signer[:])
		s.Emit(fmt.Appendf(nil, "%s is registered to %s", r.name, r.signer.Checksummed()))
	case !registers && string(owner) == string(r.signer[:]):
		s.Set(ownerKey(r.name), r.To[:])
		s.Emit(fmt.Appendf(nil, "%s is transferred to %s", r.name, r.To.Checksummed()))
	default:
		return fmt.Errorf("%s must be free to register, and yours to transfer", r.name)
	}
	return errors.Join(s.Subtract(balanceKey(r.signer), r.Fee), s.Add(balanceKey(s.Step.Miner), r.Fee))
}

func genesis(s *mazzaroth.KVState, params mazzaroth.Params) error {
	for address, balance := range params.Balances {
		s.SetNumber(balanceKey(address), balance)
	}
	return nil
}

// endBlock frees the names whose term is over, and pays the miner.
func endBlock(s *mazzaroth.KVState) error {
	now := s.Step.Position
	for i := range s.Number(dueKey(now, 0)) {
		name := string(s.Get(dueKey(now, i+1)))
		s.Delete(ownerKey(name))
		s.Delete(dueKey(now, i+1))
		s.Emit([]byte(name + " has expired"))
	}
	s.Delete(dueKey(now, 0))
	return s.Add(balanceKey(s.Step.Miner), s.Reward)
}

// rank tells the mempool what a request pays. Unless its nonce is still to come, it must fit now.
func rank(s *mazzaroth.KVState, r request) (mazzaroth.TxRank, error) {
	rank := mazzaroth.TxRank{Sender: r.signer, Nonce: r.Nonce, Fee: r.Fee, Cost: r.Fee, Funds: s.Number(balanceKey(r.signer))}
	if r.Nonce > s.Number(nonceKey(r.signer)) {
		return rank, nil
	}
	return rank, execute(s, r)
}
