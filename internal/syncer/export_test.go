package syncer

// The limits that tests try.
const (
	Version            = version
	MaxStatusTips      = maxStatusTips
	MaxAnnounced       = maxAnnounced
	MaxLocator         = maxLocator
	MaxInventory       = maxInventory
	MaxPageBlocks      = maxPageBlocks
	MaxMessageTxs      = maxMessageTxs
	LeastPageBytes     = leastPageBytes
	MaxOffers          = maxOffers
	MaxFetches         = maxFetches
	MaxFetchBlocks     = maxFetchBlocks
	PagesAhead         = pagesAhead
	PatienceTimeouts   = patienceTimeouts
	MaxBacklog         = maxBacklog
	MaxWaiting         = maxWaiting
	BudgetTicks        = budgetTicks
	MaxGreetedUpgrades = maxGreetedUpgrades
	PatientTries       = patientTries
)

// SetPages sets how many blocks are listed, and fetched, at a time.
func (s *Syncer) SetPages(listed, fetched int) { s.inventoryLimit, s.pageLimit = listed, fetched }

func (s *Syncer) Claims() int { return len(s.claims) }

func (s *Syncer) HasPeer(id string) bool { return s.byID[id] != nil }

func (s *Syncer) Offers(id string) int { return len(s.byID[id].offers) }

func (s *Syncer) Pages(id string) int { return len(s.byID[id].walk.pages) }

// Fetches returns the requests for announced blocks that a peer has yet to answer.
func (s *Syncer) Fetches(id string) (requests [][]byte) {
	for _, r := range s.byID[id].fetches {
		requests = append(requests, r.data)
	}
	return requests
}
